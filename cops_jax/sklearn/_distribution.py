"""The conformal predictive distribution: the rank of y's scaled residual among those of its bin.

With several folds, the ranks of all of them are pooled.
"""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import TypeAlias

import numpy as np

from cops_jax.sklearn._model_route import Queries

_VALUES_AT_ONCE = 2**21
_SLACK = 1e-12  # A level that is a whole rank in decimals counts as one.


@dataclasses.dataclass(frozen=True)
class Distribution:
    """The residuals of the ranked rows, ascending within each bin."""

    residuals: np.ndarray
    weights: np.ndarray
    starts: np.ndarray  # [bins + 1]

    @classmethod
    def of(cls, residuals: np.ndarray, bins: np.ndarray, weights: np.ndarray | None, n_bins: int) -> "Distribution":
        order = np.lexsort([residuals, bins])[: np.sum(bins < n_bins)]
        weights = np.ones(len(bins)) if weights is None else weights
        return cls(residuals[order], weights[order], np.searchsorted(bins[order], np.arange(n_bins + 1)))

    def in_bin(self, number: int) -> tuple[np.ndarray, np.ndarray]:
        """Residuals and their weights. A bin that was never fitted has none."""
        own = slice(*self.starts[number : number + 2]) if 0 <= number < len(self.starts) - 1 else slice(0)
        return self.residuals[own], self.weights[own]


Placed: TypeAlias = Sequence[tuple[Distribution, Queries]]
"""For each fold. A query's x is its bin, which is the same in all folds."""


def cdf(placed: Placed, y: np.ndarray, own_weights: np.ndarray, share_of_ties: np.ndarray | float) -> np.ndarray:
    """[q] The weight below y, plus a share of that tied with it, over all weight. The query ties with itself."""
    below, tied, total = np.zeros(len(y)), own_weights.copy(), own_weights.copy()
    for distribution, queries in placed:
        with np.errstate(over="ignore"):
            z = (y - queries.shift) / queries.scale
        for number, rows in _by_bin(queries.x):
            residuals, weights = distribution.in_bin(number)
            running = np.concatenate([[0], np.cumsum(weights)])
            under, up_to = (running[np.searchsorted(residuals, z[rows], side)] for side in ("left", "right"))
            below[rows] += under
            tied[rows] += up_to - under
            total[rows] += running[-1]
    return np.where(total > 0, below + share_of_ties * tied, share_of_ties) / np.where(total > 0, total, 1)


def quantiles(placed: Placed, levels: np.ndarray, own_weights: np.ndarray) -> np.ndarray:
    """[q, levels] Upper bounds for the levels from 1/2 on, and lower bounds for those below."""
    found = np.empty((len(own_weights), len(levels)))
    for number, rows in _by_bin(placed[0][1].x):
        for side, wanted in ((1, levels >= 0.5), (-1, levels < 0.5)):
            shares = levels[wanted] if side > 0 else 1 - levels[wanted]
            bounds = _upper_bounds if len(placed) == 1 else _pooled_upper_bounds
            mirrored = bounds(placed, number, rows, side, shares * (1 - _SLACK), own_weights[rows])
            found[np.ix_(rows, wanted)] = side * mirrored
    return np.maximum.accumulate(found[:, (order := np.argsort(levels))], axis=1)[:, np.argsort(order)]


def _upper_bounds(
    placed: Placed, number: int, rows: np.ndarray, side: int, shares: np.ndarray, own_weights: np.ndarray
) -> np.ndarray:
    """For side * y, the least value with these shares of all weight at or below it. The query's own lies above."""
    ((distribution, queries),) = placed
    residuals, weights = (values[::side] for values in distribution.in_bin(number))
    place = np.searchsorted(np.cumsum(weights), np.outer(weights.sum() + own_weights, shares))
    return side * queries.take(rows).in_y(np.append(residuals, side * np.inf)[place], side)


def _pooled_upper_bounds(
    placed: Placed, number: int, rows: np.ndarray, side: int, shares: np.ndarray, own_weights: np.ndarray
) -> np.ndarray:
    """The same for several folds, which have no weights. Each query sees their rows in an order of its own."""
    folds = [(distribution.in_bin(number)[0], queries) for distribution, queries in placed]
    size = sum(len(residuals) for residuals, _ in folds) + 1
    places, found = np.ceil(shares * size).astype(int) - 1, []
    for block in np.array_split(rows, 1 + len(rows) * size // _VALUES_AT_ONCE):
        values = [side * queries.take(block).in_y(own, side) for own, queries in folds]
        found.append(np.sort(np.hstack([*values, np.full((len(block), 1), np.inf)]))[:, places])
    return np.vstack(found)


def _by_bin(bins: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(bins)
    numbers, starts = np.unique(bins[order], return_index=True)
    return zip(numbers.tolist(), np.split(order, starts[1:]), strict=True)
