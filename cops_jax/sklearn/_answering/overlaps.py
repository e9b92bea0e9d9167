"""Answers for groups that overlap. Each group ranks its own rows, and a query gets the union of its groups' sets.

A union holds each of its parts, so every group's guarantee survives it. So does that of the bins, whose set is a part.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from cops_jax._core.level_sets import Sets
from cops_jax.sklearn._answering.cross_conformal import close_gaps
from cops_jax.sklearn._answering.fitted_split import FittedSplit, PlacedQueries


class _Members(NamedTuple):
    """The queries in one group."""

    group: int
    split: FittedSplit  # that ranks only this group
    rows: np.ndarray
    weights: np.ndarray | None


def _groups(split: FittedSplit, flags: np.ndarray, weights: np.ndarray | None) -> Iterator[_Members]:
    for group in np.flatnonzero(flags.any(axis=0)).tolist():
        rows = np.flatnonzero(flags[:, group])
        yield _Members(group, split.of_group(group), rows, None if weights is None else weights[rows])


def sets(
    split: FittedSplit,
    asked: PlacedQueries,
    flags: np.ndarray,
    alpha: np.ndarray,
    slots: int,
    weights: np.ndarray | None,
) -> tuple[Sets, list[int]]:
    """Each query's set in y's units, and the groups that made one unbounded."""
    found: Any = split.sets(asked, alpha, slots, weights)
    bounded = np.isfinite(found.length)
    too_small = []
    for group, own_split, rows, own_weights in _groups(split, flags, weights):
        own = own_split.sets(asked.take(rows), alpha, slots, own_weights)
        if (np.isinf(own.length) & bounded[..., rows]).any():
            too_small.append(group)
        so_far = Sets(found.lower[..., rows, :], found.upper[..., rows, :], found.merged[..., rows])
        both = _within(so_far | own, slots)
        found.lower[..., rows, :] = both.lower
        found.upper[..., rows, :] = both.upper
        found.merged[..., rows] = both.merged
    return found, too_small


def _within(sets: Any, slots: int) -> Sets:
    """The sets in fewer slots, with their narrowest gaps closed if need be."""
    lower = sets.lower[..., :slots].copy()
    upper = sets.upper[..., :slots].copy()
    crowded = sets.count > slots
    for place in map(tuple, np.argwhere(crowded)):
        used = slice(sets.count[place])
        lower[place], upper[place] = close_gaps(sets.lower[place][used], sets.upper[place][used], slots)
    return Sets(lower, upper, sets.merged | crowded)


def p_values(
    split: FittedSplit,
    asked: PlacedQueries,
    flags: np.ndarray,
    y: np.ndarray,
    key: Array | None,
    weights: np.ndarray | None,
) -> np.ndarray:
    """[q] The largest of each pair's p-values, which reaches alpha just where y is in the union."""
    found = np.array(split.p_values(asked, y, key, weights))
    for _, own_split, rows, own_weights in _groups(split, flags, weights):
        found[rows] = np.maximum(found[rows], own_split.p_values(asked.take(rows), y[rows], key, own_weights))
    return found
