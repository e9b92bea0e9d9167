"""The conformal predictive distribution: the rank of y's scaled residual among those of its bin.

Where a learned density is ranked, its own distribution function stands for the residual.
With several folds, the ranks of all of them are pooled.

An *atom* of y is a value that many rows share, such as a bound or a small count.
The residuals of an atom's rows differ as their centres do, so ranking a residual lands in the middle of the atom. The
chance of reaching an atom is therefore read from the ranked rows' own y, among rows with a similar forecast.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from cops_jax._core.ranks import required_rank
from cops_jax._host.possible_values import Guess
from cops_jax.sklearn._learning.forecaster import Forecast
from cops_jax.sklearn._ranking.model_route import Placement
from cops_jax.sklearn._ranking.warps import Warp

_VALUES_AT_ONCE = 2**21
_HEAVIEST = 1e100  # A query this much heavier than any row has all the weight, to within rounding.
_SUM_ERROR = 1e-12  # A running sum of weights that is this near to a level has reached it.

_LEAST_SHARE = 0.05  # of a bin's weight
_FEWEST_ROWS = 5


@dataclasses.dataclass(frozen=True)
class Observed:
    """Ranked rows, with the forecast for each."""

    y: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Observed":
        return Observed(self.y[rows], self.centre[rows], self.spread[rows])

    @classmethod
    def join(cls, parts: Sequence["Observed"]) -> "Observed":
        y = np.concatenate([part.y for part in parts])
        centre = np.concatenate([part.centre for part in parts])
        spread = np.concatenate([part.spread for part in parts])
        return cls(y, centre, spread)


@dataclasses.dataclass(frozen=True)
class Distribution:
    """The residuals of the ranked rows, ascending within each bin."""

    residuals: np.ndarray
    weights: np.ndarray
    starts: np.ndarray  # [bins + 1]
    observed: Observed | None  # in the same order. Without them, atoms of y get no care.
    is_of_density: bool = False  # whether they are the responses of `Warp.for_centiles`

    @classmethod
    def of(
        cls, residuals: np.ndarray, bins: np.ndarray, weights: np.ndarray | None, n_bins: int, observed: Observed | None
    ) -> "Distribution":
        order = np.lexsort([residuals, bins])[: np.sum(bins < n_bins)]
        weights = np.ones(len(bins)) if weights is None else weights
        starts = np.searchsorted(bins[order], np.arange(n_bins + 1))
        return cls(residuals[order], weights[order], starts, observed and observed.take(order))

    def rows_of(self, number: int) -> slice:
        """The places of a bin's rows. One that was never fitted has none."""
        return slice(*self.starts[number : number + 2]) if 0 <= number < len(self.starts) - 1 else slice(0)


class PlacedDistribution(NamedTuple):
    """Queries in one fold's distribution. Their x is their bin, which is the same in all folds."""

    distribution: Distribution
    placement: Placement | Warp


class _Fold(NamedTuple):
    """One fold's part of a bin."""

    residuals: np.ndarray
    weights: np.ndarray
    observed: Observed | None
    placement: Placement | Warp


class _Bin(NamedTuple):
    """One bin, and the queries in it. Weights are in units of its heaviest row, so no sum overflows or vanishes."""

    rows: np.ndarray  # of the queries
    own_weights: np.ndarray
    folds: list[_Fold]


def _bins(placed: Sequence[PlacedDistribution], own_weights: np.ndarray) -> Iterator[_Bin]:
    for number, rows in _by_bin(placed[0].placement.x[:, 0]):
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
            z = fold.placement.z(y[rows])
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


def quantiles(
    placed: Sequence[PlacedDistribution], levels: np.ndarray, own_weights: np.ndarray, guess: Guess | None
) -> np.ndarray:
    """[q, levels] Upper bounds for the levels from 1/2 on, and lower bounds for those below."""
    found = np.empty((len(own_weights), len(levels)))
    excess = np.zeros(len(found)) if guess is None else guess.excess_in(placed[0].placement.x[:, 0])
    upper_bounds = _upper_bounds if len(placed) == 1 else _pooled_upper_bounds
    for own in _bins(placed, own_weights):
        for side, wanted in ((1, levels >= 0.5), (-1, levels < 0.5)):
            shares = levels[wanted] if side > 0 else 1 - levels[wanted]
            found[np.ix_(own.rows, wanted)] = side * upper_bounds(own, side, shares + excess[own.rows[0]])
    order = np.argsort(levels)
    found = np.maximum.accumulate(found[:, order], axis=1)
    if guess is not None:
        support = guess.support
        possible = np.where(levels[order] >= 0.5, support.inward(found, 1), support.inward(found, -1))
        found = np.where(np.isinf(found), found, possible.clip(support.low, support.high))
        # Rounding can lift a lower bound past an upper one. Lowering it again is safe.
        found = np.minimum.accumulate(found[:, ::-1], axis=1)[:, ::-1]
    return found[:, np.argsort(order)]


def _upper_bounds(own: _Bin, side: int, shares: np.ndarray) -> np.ndarray:
    """For side * y, the least value with these shares of all weight at or below it. The query's own lies above."""
    (fold,) = own.folds
    running = np.cumsum(fold.weights[::side])
    place = np.searchsorted(running, np.outer(running.max(initial=0) + own.own_weights, shares * (1 - _SUM_ERROR)))
    return side * fold.placement.in_y(np.append(fold.residuals[::side], side * np.inf)[place], side)


def _pooled_upper_bounds(own: _Bin, side: int, shares: np.ndarray) -> np.ndarray:
    """`_upper_bounds` for several folds, which have no weights. Each query sees their rows in an order of its own."""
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


def with_atoms(
    by_rank: np.ndarray, y: np.ndarray, forecast: Forecast, own_share: np.ndarray, ranked: Observed, weights: np.ndarray
) -> np.ndarray:
    """[q, k] The distribution function at y in one bin. Between atoms it is `by_rank`, kept within their jumps.

    `own_share` [q] is each query's share of all weight, of which half counts as lying below y.
    """
    ranked = ranked.take(weights > 0)
    weights = weights[weights > 0]
    values, which, counts = np.unique(ranked.y, return_inverse=True, return_counts=True)
    atoms = values[(counts >= _FEWEST_ROWS) & (np.bincount(which, weights) >= _LEAST_SHARE * weights.sum())]
    if not len(atoms):
        return by_rank
    # Each row of `steps` is 0, P(Y < a_1), P(Y <= a_1), P(Y < a_2), ..., 1. Sorting mends estimates that cross.
    chances = [
        _chance(event, atom, forecast, ranked, weights)
        for atom in atoms
        for event in (ranked.y < atom, ranked.y <= atom)
    ]
    inner = np.sort(np.column_stack(chances)) * (1 - own_share[:, None]) + own_share[:, None] / 2
    steps = np.column_stack([np.zeros(len(y)), inner, np.ones(len(y))])
    reached = np.searchsorted(atoms, y, side="right")
    least = np.take_along_axis(steps, 2 * reached, axis=1)
    most = np.take_along_axis(steps, 2 * reached + 1, axis=1)
    return np.where(np.isin(y, atoms), least, by_rank.clip(least, most))


def _chance(event: np.ndarray, atom: float, forecast: Forecast, ranked: Observed, weights: np.ndarray) -> np.ndarray:
    """[q] The event's chance, rising with the atom's height over the centre: plain or in spreads, as fits better."""
    fits = []
    for power in (0, 1):
        heights = (atom - ranked.centre) / ranked.spread**power
        knots = _rising_shares(heights, event, weights)
        error = weights @ (np.interp(heights, *knots) - event) ** 2
        fits.append((error, np.interp((atom - forecast.centre) / forecast.spread**power, *knots)))
    return min(fits, key=lambda fit: fit[0])[1]


def _rising_shares(heights: np.ndarray, event: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median height and the event's share in about n^(1/3) slices of equal count. Tied rows stay together."""
    ordered = np.sort(heights)
    rank = (np.searchsorted(ordered, heights) + np.searchsorted(ordered, heights, "right")) / (2 * len(heights))
    _, slices, sizes = np.unique(np.floor(rank * round(len(rank) ** (1 / 3))), return_inverse=True, return_counts=True)
    totals = np.bincount(slices, weights)
    shares = isotonic_regression(np.bincount(slices, weights * event) / totals, weights=totals).x
    return ordered[np.cumsum(sizes) - (sizes + 1) // 2], shares
