"""Cross-conformal sets: the folds pool their ranks, as in Vovk's *Cross-conformal predictors*.

A ranked row votes for y if it conforms no better than y, by the score of its own fold. With n rows in the
query's group, p(y) = (1 + votes) / (1 + n). The y that win at least j of a fold's votes form one of that
fold's own sets, so the sets come from adding up intervals, with no grid.
"""

from collections.abc import Sequence

import numpy as np

from cops_jax._core.level_sets import Sets
from cops_jax._core.ranks import required_rank
from cops_jax._host.api.predict import recalled
from cops_jax._host.possible_values import Guess, Support
from cops_jax.sklearn._answering.fitted_split import FittedSplit, PlacedQueries
from cops_jax.sklearn._ranking.model_route import Placement
from cops_jax.sklearn._ranking.warps import Warp

_SLOTS = 32  # for a fold's own sets
_LEVELS_AT_ONCE = 8
_ENDS_AT_ONCE = 2**20


def pooled_guess(folds: Sequence[FittedSplit]) -> Guess | None:
    """What any fold takes to be possible. A ranked row that breaks its own fold's guess votes for every y."""
    guesses = [fold.guess for fold in folds if fold.guess is not None]
    if len(guesses) < 2:
        return folds[0].guess
    counts = np.array([fold.band.counts for fold in folds])
    broken = np.array([guess.excess for guess in guesses]) * (counts + 1)
    return Guess(Support.around([guess.support for guess in guesses]), broken.sum(axis=0) / (counts.sum(axis=0) + 1))


def p_values(folds: Sequence[FittedSplit], asked: Sequence[Placement | Warp], y: np.ndarray) -> np.ndarray:
    """[q] The pooled p-value of each pair."""
    votes = np.zeros(len(y))
    rows = np.zeros(len(y))
    for fold, placement in zip(folds, asked, strict=True):
        own = np.append(fold.band.counts, 0)[placement.x[:, 0].astype(int)]
        votes += np.round(fold.p_values(PlacedQueries(placement), y) * (own + 1)) - 1
        rows += own
    return (1 + votes) / (1 + rows)


def sets(
    folds: Sequence[FittedSplit], asked: Sequence[Placement | Warp], alpha: np.ndarray, max_intervals: int
) -> Sets:
    """The y whose pooled p-value is at least alpha."""
    groups = asked[0].x[:, 0].astype(int)
    alphas = alpha.reshape(-1)
    lower = np.full((len(alphas), len(groups), max_intervals), np.inf)
    upper = -lower
    merged = np.zeros(lower.shape[:2], bool)
    for group in np.unique(groups):
        sizes = [int(np.append(fold.band.counts, 0)[group]) for fold in folds]
        needed = required_rank(alphas, sum(sizes))
        rows = np.flatnonzero(groups == group)
        lower[needed == 0, rows[:, None], 0] = -np.inf
        upper[needed == 0, rows[:, None], 0] = np.inf
        if not needed.any():
            continue
        voters = [_votes(fold, group, size, needed.max()) for fold, size in zip(folds, sizes, strict=True)]
        for block in np.array_split(rows, 1 + len(rows) * sum(len(starts) for starts, _ in voters) // _ENDS_AT_ONCE):
            placed = (placement.take(block) for placement in asked)
            mapped = [placement.ends_in_y(*ends) for ends, placement in zip(voters, placed, strict=True)]
            ends, tally = _tally(*map(np.hstack, zip(*mapped, strict=True)))
            for level in np.flatnonzero(needed):
                found = _stretches(ends, tally >= needed[level], max_intervals)
                lower[level, block], upper[level, block], merged[level, block] = found
    return Sets(*(part.reshape(alpha.shape + part.shape[1:]) for part in (lower, upper, merged)))  # type: ignore[arg-type]


def _votes(fold: FittedSplit, group: int, size: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Intervals in the band's units, one vote each. Votes beyond `most` would change no set."""
    count = min(size, most)
    return recalled(fold.band, ("votes", group, count), lambda: _nested_sets(fold, group, size, count))


def _nested_sets(fold: FittedSplit, group: int, size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    if not count:
        return np.zeros(0), np.zeros(0)
    levels = (np.arange(1, count + 1) + 0.5) / (size + 1)
    batches = np.resize(levels, (-(-count // _LEVELS_AT_ONCE), _LEVELS_AT_ONCE))  # One shape needs one compile.
    found = [fold.band_sets(np.array([float(group)]), batch, _SLOTS) for batch in batches]
    lower = np.concatenate([own.lower for own in found])[:count]
    upper = np.concatenate([own.upper for own in found])[:count]
    return lower[lower <= upper], upper[lower <= upper]


def _tally(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each query's ends in ascending order, and the votes just past each. At a tie, openings come first."""
    ends = np.hstack([lower, upper])
    order = np.argsort(ends, axis=1, kind="stable")
    return np.take_along_axis(ends, order, axis=1), np.where(order < lower.shape[1], 1, -1).cumsum(axis=1)


def _stretches(ends: np.ndarray, inside: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stretches that are `inside`, with the narrowest gaps closed if there are more than `slots`."""
    lower = np.full((len(ends), slots), np.inf)
    upper = -lower
    merged = np.zeros(len(ends), bool)
    for row, changes in enumerate(np.diff(inside, prepend=False, axis=1)):
        if not changes.any():
            continue
        starts, stops = ends[row, changes].reshape(-1, 2).T
        kept = slice(min(len(starts), slots))
        lower[row, kept], upper[row, kept] = close_gaps(starts, stops, slots)
        merged[row] = len(starts) > slots
    return lower, upper, merged


def close_gaps(starts: np.ndarray, stops: np.ndarray, slots: int) -> tuple[np.ndarray, np.ndarray]:
    """One set's ascending pieces, joined across the narrowest gaps until there are no more than `slots`."""
    gaps = np.sort(np.argsort(stops[:-1] - starts[1:], kind="stable")[: slots - 1])
    return starts[np.r_[0, gaps + 1]], stops[np.r_[gaps, -1]]
