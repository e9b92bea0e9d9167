"""The conformal predictive distribution: the rank of y's scaled residual among those of its bin.

With several folds, the ranks of all of them are pooled.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cops_jax._core.ranks import required_rank
from cops_jax.sklearn._answering.atoms import Observed, with_atoms
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._ranking.placement import Placement

_VALUES_AT_ONCE = 2**21
_HEAVIEST = 1e100  # A query this much heavier than any row has all the weight, to within rounding.
_SUM_ERROR = 1e-12  # A running sum of weights that is this near to a level has reached it.


@dataclasses.dataclass(frozen=True)
class Distribution:
    """The residuals of the ranked rows, ascending within each bin."""

    residuals: np.ndarray
    weights: np.ndarray
    starts: np.ndarray  # [bins + 1]
    observed: Observed | None  # in the same order. Without them, atoms of y get no care.

    @classmethod
    def of(
        cls, residuals: np.ndarray, bins: np.ndarray, weights: np.ndarray | None, n_bins: int, observed: Observed | None
    ) -> "Distribution":
        order = np.lexsort([residuals, bins])[: np.sum(bins < n_bins)]
        weights = np.ones(len(bins)) if weights is None else weights
        starts = np.searchsorted(bins[order], np.arange(n_bins + 1))
        return cls(residuals[order], weights[order], starts, observed and observed.take(order))

    def rows_of(self, number: int) -> slice:
        """A bin that was never fitted has none."""
        return slice(*self.starts[number : number + 2]) if 0 <= number < len(self.starts) - 1 else slice(0)


class PlacedDistribution(NamedTuple):
    """Queries in one fold's distribution. Their x is their bin, which is the same in all folds."""

    distribution: Distribution
    placement: Placement


class _Fold(NamedTuple):
    """One fold's part of a bin."""

    residuals: np.ndarray
    weights: np.ndarray
    observed: Observed | None
    placement: Placement


class _Bin(NamedTuple):
    """One bin, and the queries in it. Weights are in units of its heaviest row, so no sum overflows or vanishes."""

    rows: np.ndarray  # of the queries
    own_weights: np.ndarray
    folds: list[_Fold]


def _bins(placed: Sequence[PlacedDistribution], own_weights: np.ndarray) -> Iterator[_Bin]:
    for number, rows in _by_bin(placed[0].placement.x):
        unit = max(own.weights[own.rows_of(number)].max(initial=0) for own, _ in placed)
        folds = []
        for distribution, placement in placed:
            ranked = distribution.rows_of(number)
            observed = distribution.observed and distribution.observed.take(ranked)
            weights = distribution.weights[ranked] / (unit or 1)
            folds.append(_Fold(distribution.residuals[ranked], weights, observed, placement.take(rows)))
        with np.errstate(over="ignore"):  # In a bin with no weight, a query has it all, however little that is.
            relative = np.minimum(own_weights[rows] / unit, _HEAVIEST) if unit else np.ones(len(rows))
        yield _Bin(rows, relative, folds)


def cdf(
    placed: Sequence[PlacedDistribution], y: np.ndarray, own_weights: np.ndarray, draws: np.ndarray | None
) -> np.ndarray:
    """[q, k] The weight at or below y, over all weight. Half of the query's own counts.

    With uniform `draws` [q], that share counts of the query's weight and of all that ties with it.
    """
    found = np.empty(y.shape)
    for rows, own_weight, folds in _bins(placed, own_weights):
        below = np.zeros(y[rows].shape)
        up_to = np.zeros(y[rows].shape)
        own = own_weight[:, None]
        total = own.copy()
        for fold in folds:
            with np.errstate(over="ignore"):
                z = (y[rows] - fold.placement.shift[:, None]) / fold.placement.scale[:, None]
            running = np.concatenate([[0], np.cumsum(fold.weights)])
            below += running[np.searchsorted(fold.residuals, z, "left")]
            up_to += running[np.searchsorted(fold.residuals, z, "right")]
            total += running[-1]
        if draws is None:
            found[rows] = _with_atoms((up_to + own / 2) / total, y[rows], (own / total)[:, 0], folds)
        else:
            found[rows] = (below + draws[rows, None] * (up_to - below + own)) / total
    return found


def _with_atoms(by_rank: np.ndarray, y: np.ndarray, own_share: np.ndarray, folds: list[_Fold]) -> np.ndarray:
    observed = [fold.observed for fold in folds if fold.observed is not None]
    weights = np.concatenate([fold.weights for fold in folds])
    if not observed or not weights.any():
        return by_rank
    centre = np.mean([fold.placement.shift for fold in folds], axis=0)
    spread = np.mean([fold.placement.scale for fold in folds], axis=0)
    return with_atoms(by_rank, y, Forecast(centre, spread), own_share, Observed.join(observed), weights)


def quantiles(placed: Sequence[PlacedDistribution], levels: np.ndarray, own_weights: np.ndarray) -> np.ndarray:
    """[q, levels] Upper bounds for the levels from 1/2 on, and lower bounds for those below."""
    found = np.empty((len(own_weights), len(levels)))
    upper_bounds = _upper_bounds if len(placed) == 1 else _pooled_upper_bounds
    for own in _bins(placed, own_weights):
        for side, wanted in ((1, levels >= 0.5), (-1, levels < 0.5)):
            shares = levels[wanted] if side > 0 else 1 - levels[wanted]
            found[np.ix_(own.rows, wanted)] = side * upper_bounds(own, side, shares)
    order = np.argsort(levels)
    return np.maximum.accumulate(found[:, order], axis=1)[:, np.argsort(order)]


def _upper_bounds(own: _Bin, side: int, shares: np.ndarray) -> np.ndarray:
    """For side * y, the least value with these shares of all weight at or below it. The query's own lies above."""
    (fold,) = own.folds
    running = np.cumsum(fold.weights[::side])
    place = np.searchsorted(running, np.outer(running.max(initial=0) + own.own_weights, shares * (1 - _SUM_ERROR)))
    return side * fold.placement.in_y(np.append(fold.residuals[::side], side * np.inf)[place], side)


def _pooled_upper_bounds(own: _Bin, side: int, shares: np.ndarray) -> np.ndarray:
    """The same for several folds, which have no weights. Each query sees their rows in an order of its own."""
    size = sum(len(fold.residuals) for fold in own.folds) + 1
    places = np.where(shares < 1, required_rank(shares, size - 1), size - 1)
    found = []
    for block in np.array_split(np.arange(len(own.rows)), 1 + len(own.rows) * size // _VALUES_AT_ONCE):
        values = [side * fold.placement.take(block).in_y(fold.residuals, side) for fold in own.folds]
        found.append(np.sort(np.hstack([*values, np.full((len(block), 1), np.inf)]))[:, places])
    return np.vstack(found)


def _by_bin(bins: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(bins)
    numbers, starts = np.unique(bins[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, starts[1:]), strict=True)
