"""The terms of a kernel sum, sorted so that an evaluation visits only those in reach."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Index, Int, current_plan, fold, pytree, search, sort_within, take, window

Term: TypeAlias = Callable[[Array, Array | None], Array]
"""[points, tile] What one row of each source adds, from the sources' centres [1, tile] and, for cells, their series."""


class Sources:
    """Single rows, or narrow cells of rows, in order of bin and position."""

    start: Array  # [bins + 1]: where each bin's sources begin
    low: Array  # [c]: a source's smallest row
    high: Array  # [c]: its largest

    @property
    def tile(self) -> int:
        """How many sources one step adds."""
        raise NotImplementedError

    def reaching(self, start: Array, stop: Array, rows: Array) -> Array:
        """For each of `start`, the source at which those from there on add up to `rows`; `stop` or more if none."""
        raise NotImplementedError

    def read(self, offset: Index, lean: int) -> tuple[Array, Array | None, Array | None]:
        """The centres, series and weights of a tile of sources."""
        raise NotImplementedError

    def run(self, segment: Int[Array, ""]) -> tuple[Array, Array]:
        """The range of one bin's sources."""
        return take(self.start, segment), take(self.start, segment + 1)

    def in_reach(self, segment: Array, low: Array, high: Array, most: int) -> tuple[Array, Array]:
        """A range of a bin's sources, which are at most `most`, that holds all that begin in [low, high]."""
        start, stop = self.run(segment)
        first, last = search(self.low, start, stop, jnp.stack([low, high]), right=[False, True], most=most)
        return first, last

    def add_up(self, start: Array, stop: Array, term: Term, zero: Float[Array, " p"], lean: int) -> Float[Array, " p"]:
        """The weighted sum of `term` over a range of sources."""
        tile, length = self.tile, len(self.low)

        def step(done: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, lost = state
            offset = 0 if tile == length else jnp.minimum(start + done, length - tile)
            index = offset + np.arange(tile, dtype=np.int32)
            centre, series, weight = self.read(offset, lean)
            terms = term(centre[None], series)
            terms = terms if weight is None else terms * weight[None]
            addend = jnp.where(((index >= start + done) & (index < stop))[None], terms, 0).sum(axis=1) - lost
            # Kahan summation: over tied rows, plain rounding errors would all point one way.
            return total + addend, ((total + addend) - total) - addend

        return fold(step, (zero, zero), stop - start, tile, length)[0]


@pytree
class PointSources(Sources):
    """Single rows. One at u = (y - Y_i) / h adds K(u)."""

    start: Array
    low: Array

    @classmethod
    def of(cls, y: Float[Array, " n"], segment: Int[Array, " n"], n_segments: int) -> "PointSources":
        """One source for each row that has a segment."""
        return cls(*sort_within(y, segment, n_segments))

    @property
    def high(self) -> Array:  # type: ignore[override]
        return self.low

    @property
    def _typical(self) -> int:
        """The length of a bin's run, with room for chance."""
        return len(self.low) * 6 // (5 * (len(self.start) - 1))

    @property
    def tile(self) -> int:
        fewest, most = current_plan().points
        return min(len(self.low), fewest * (self._typical // fewest + 1), most)

    def reaching(self, start: Array, stop: Array, rows: Array) -> Array:
        return start + rows - 1

    def read(self, offset: Index, lean: int) -> tuple[Array, None, Array | None]:
        return window(self.low, offset, self.tile), None, None

    def in_reach(self, segment: Array, low: Array, high: Array, most: int) -> tuple[Array, Array]:
        if min(self._typical, most) <= self.tile and most <= 2**12:  # Summing a small bin is quicker than searching it.
            return self.run(segment)
        return Sources.in_reach(self, segment, low, high, most)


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

    def reaching(self, start: Array, stop: Array, rows: Array) -> Array:
        return search(self.before, start[0] + 1, stop + 1, take(self.before, start) + rows) - 1

    def read(self, offset: Index, lean: int) -> tuple[Array, Array, Array]:
        rows = jnp.diff(window(self.before, offset, self.tile + 1)).astype(self.low.dtype)
        return window(self.centre, offset, self.tile), window(self.series, offset, self.tile), rows
