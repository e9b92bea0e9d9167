"""Sweep folders of version 1, which had no static settings, and kept only a digest of the others."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from cops_jax._host.files import digest

_MOST_GUESSES = 10**5


class SettingsByDigest:
    """Finds a folder's settings among today's, which have these `lengths`. `grid` gives their values in some cells."""

    def __init__(self, grid: Callable[[np.ndarray], dict[str, np.ndarray]], lengths: Sequence[int]) -> None:
        self._grid = grid
        self._lengths = lengths
        self._found: dict[str, np.ndarray | None] = {}

    def cells_of(self, stored: dict[str, Any]) -> np.ndarray | None:
        """Today's numbers for the cells of a stored identity, or None if it has values that today's lack."""
        wanted = stored["inputs"]["settings"]
        if wanted not in self._found:
            n_cells = _shapes(stored)[0][1] if _has_settings(stored) else 1
            self._found[wanted] = self._search(wanted, n_cells)
        return self._found[wanted]

    def _search(self, wanted: str, n_cells: int) -> np.ndarray | None:
        """Try the grids of so many cells that leave out some of today's values."""
        lengths = self._lengths
        numbers = np.arange(math.prod(lengths)).reshape(lengths)
        shapes = itertools.product(*(range(length, 0, -1) for length in lengths))
        guesses = (kept for shape in shapes if math.prod(shape) == n_cells for kept in _subsets(lengths, shape))
        for kept in itertools.islice(guesses, _MOST_GUESSES):
            cells = np.ravel(numbers[np.ix_(*kept)])
            grid = self._grid(cells)
            if digest(*grid, *grid.values()) == wanted:
                return cells
        return None


def as_version_2(
    stored: dict[str, Any], names: list[str], cells: list[list[str]], dtypes: dict[str, str]
) -> dict[str, Any]:
    """A stored identity in today's form, given the sorted names of its settings and the labels of each cell."""
    shapes = _shapes(stored)
    if _has_settings(stored):
        shapes = [[dtype, *shape] for dtype, _, *shape in shapes]
    labels = dict(zip(names, zip(*cells, strict=True), strict=True))
    identity = {"key": stored["inputs"]["key"], "settings": labels, "static": [], "dtypes": dtypes}
    return stored | identity | {"part": {}, "cells": cells, "shapes": shapes}


def _has_settings(stored: dict[str, Any]) -> bool:
    return stored["inputs"]["settings"] != digest()


def _shapes(stored: dict[str, Any]) -> list[list[Any]]:
    """Each result's dtype and shape, without the axis of replications."""
    return [[dtype, *shape] for dtype, _, *shape in stored["inputs"]["shape of the results"]]


def _subsets(lengths: Sequence[int], sizes: Sequence[int]) -> Iterator[tuple[tuple[int, ...], ...]]:
    """Each choice of so many places along each axis. It is lazy, since there can be very many."""
    if not lengths:
        yield ()
        return
    for first in itertools.combinations(range(lengths[0]), sizes[0]):
        for others in _subsets(lengths[1:], sizes[1:]):
            yield first, *others
