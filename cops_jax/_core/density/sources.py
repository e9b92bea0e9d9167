"""The terms of a kernel sum, sorted so that an evaluation visits only those in reach."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Index, Int, current_plan, fold, pytree, search_sorted, sort_within, take, tile_at

Term: TypeAlias = Callable[[Array, Array | None], Array]
"""[points, tile] What one row of each source adds, from the sources' centres [1, tile] and, for cells, their series."""

_SMALL_BIN = 2**12  # rows, up to which summing a whole bin can be quicker than searching it


class Tile(NamedTuple):
    """Some neighbouring sources."""

    centre: Array
    series: Array | None = None  # [terms, tile], for cells
    factor: Array | None = None  # of each one's term; None is 1


class _Sum(NamedTuple):
    total: Array
    excess: Array  # what rounding added to the total in the last step


class Sources:
    """Single rows, or narrow cells of rows, in order of bin and position."""

    start: Array  # [bins + 1]: where each bin's sources begin
    low: Array  # [c]: a source's smallest row
    high: Array  # [c]: its largest

    @property
    def tile(self) -> int:
        """How many sources one step adds."""
        raise NotImplementedError

    def filling(self, start: Array, stop: Array, n_rows: Array) -> Array:
        """For each of `start`, the source with which those from there on hold `n_rows`; `stop` or more if none."""
        raise NotImplementedError

    def read(self, offset: Index, lean: int) -> Tile:
        """The sources of one step."""
        raise NotImplementedError

    def run(self, bin: Int[Array, ""]) -> tuple[Array, Array]:
        """The range of one bin's sources."""
        return take(self.start, bin), take(self.start, bin + 1)

    def in_reach(self, bin: Array, low: Array, high: Array, most: int) -> tuple[Array, Array]:
        """A range of a bin's sources, which are at most `most`, that holds all that begin in [low, high]."""
        start, stop = self.run(bin)
        first, last = search_sorted(self.low, start, stop, jnp.stack([low, high]), right=[False, True], most=most)
        return first, last

    def add_up(self, start: Array, stop: Array, term: Term, zero: Float[Array, " p"], lean: int) -> Float[Array, " p"]:
        """The sum of `term` over a range of sources."""

        def of_tile(offset: Index, is_new: Array) -> Array:
            sources = self.read(offset, lean)
            terms = term(sources.centre[None], sources.series)
            terms = terms if sources.factor is None else terms * sources.factor[None]
            return jnp.where(is_new[None], terms, 0).sum(axis=1)

        return sum_of_tiles(of_tile, start, stop, zero, self.tile, len(self.low))


def sum_of_tiles(
    of_tile: Callable[[Index, Any], Array], start: Array, stop: Array, zero: Array, tile: int, length: int
) -> Array:
    """A sum over a range of a list of this `length`. `of_tile(offset, is_new)` adds the flagged entries from there."""

    def step(done: Index, so_far: _Sum) -> _Sum:
        offset = 0 if tile == length else jnp.minimum(start + done, length - tile)
        index = offset + np.arange(tile, dtype=np.int32)
        # Kahan summation: over tied rows, plain rounding errors would all point one way.
        addend = of_tile(offset, (index >= start + done) & (index < stop)) - so_far.excess
        total = so_far.total + addend
        return _Sum(total, (total - so_far.total) - addend)

    return fold(step, _Sum(zero, zero), stop - start, tile, length).total


@pytree
class PointSources(Sources):
    """Single rows. One at u = (y - Y_i) / h adds K(u)."""

    start: Array
    low: Array

    @classmethod
    def of(cls, y: Float[Array, " n"], bins: Int[Array, " n"], n_bins: int) -> "PointSources":
        """One source for each row that has a bin."""
        return cls(*sort_within(y, bins, n_bins))

    @property
    def high(self) -> Array:  # type: ignore[override]
        return self.low

    @property
    def _typical(self) -> int:
        """The length of a bin's run, with room for chance."""
        n_bins = len(self.start) - 1
        return len(self.low) * 6 // (5 * n_bins)

    @property
    def tile(self) -> int:
        plan = current_plan()
        covering = plan.fewest_points * (self._typical // plan.fewest_points + 1)
        return min(len(self.low), covering, plan.most_points)

    def filling(self, start: Array, stop: Array, n_rows: Array) -> Array:
        return start + n_rows - 1

    def read(self, offset: Index, lean: int) -> Tile:
        return Tile(tile_at(self.low, offset, self.tile))

    def in_reach(self, bin: Array, low: Array, high: Array, most: int) -> tuple[Array, Array]:
        if min(self._typical, most) <= self.tile and most <= _SMALL_BIN:
            return self.run(bin)
        return Sources.in_reach(self, bin, low, high, most)


@pytree
class LooseSources(PointSources):
    """Rows that found no room in a table of cells. They share the cells' steps, so they take the cells' tile."""

    @property
    def tile(self) -> int:
        return min(len(self.low), current_plan().cells)


@pytree
class CellSources(Sources):
    """Cells. One at u = (y - centre) / h adds P(u) exp(-u^2 / 2) for each of its rows."""

    start: Array
    low: Array
    high: Array
    centre: Array  # [c]
    series: Array  # [terms, c]: the coefficients of P
    before: Array  # [c + 1]: rows in all earlier cells

    @property
    def tile(self) -> int:
        return min(len(self.low), current_plan().cells)

    def filling(self, start: Array, stop: Array, n_rows: Array) -> Array:
        return search_sorted(self.before, start[0] + 1, stop + 1, take(self.before, start) + n_rows) - 1

    def read(self, offset: Index, lean: int) -> Tile:
        n_rows = jnp.diff(tile_at(self.before, offset, self.tile + 1)).astype(self.low.dtype)
        return Tile(tile_at(self.centre, offset, self.tile), tile_at(self.series, offset, self.tile), n_rows)
