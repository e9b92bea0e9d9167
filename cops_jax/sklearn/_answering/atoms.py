"""The distribution function at the atoms of y: values that many rows share, such as a bound or a small count.

The residuals of an atom's rows differ as their centres do, so ranking a residual lands in the middle of the atom. The
chance of reaching an atom is therefore read from the ranked rows' own y, among rows with a similar forecast.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
from scipy.optimize import isotonic_regression

from cops_jax.sklearn._learning.forecaster import Forecast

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
