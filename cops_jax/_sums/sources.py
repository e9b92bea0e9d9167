"""The terms of a kernel sum, sorted so that an evaluation visits only those in reach."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._loops import bisect, dot, fold_chunks, take, window
from cops_jax._pytree import pytree
from cops_jax._segments import sort_within

Term: TypeAlias = Callable[[Array, Array | None], Array]
"""What one row of each source (last axis) adds, from the source's place and, for a cell, its series."""


class Sources:
    """Points, or narrow cells of points, in order of bin and position."""

    start: Array  # [bins + 1]: where each bin's sources begin
    low: Array  # [c]: a source's smallest row
    high: Array  # [c]: its largest

    def rows(self, start: Array, stop: Array) -> Array:
        """How many rows a range of sources stands for."""
        raise NotImplementedError

    def reaching(self, start: Array, stop: Array, rows: Array) -> Array:
        """The source at which those from `start` on first add up to `rows`; `stop` or more if none."""
        raise NotImplementedError

    def in_reach(self, segment: Array, low: Array, high: Array) -> tuple[Array, Array]:
        """A range of a bin's sources that holds all those in [low, high]."""
        start, stop = self.run(segment)
        return bisect(self.high, start, stop, low), bisect(self.low, start, stop, high, right=True)

    def _chunk(self) -> int:
        raise NotImplementedError

    def _read(self, offset: Array) -> tuple[Array, Array | None, Array]:
        """The centres, series and weights of a chunk of sources."""
        raise NotImplementedError

    def run(self, segment: Array) -> tuple[Array, Array]:
        """The range of one bin's sources."""
        return take(self.start, segment), take(self.start, segment + 1)

    def accumulate(self, start: Array, stop: Array, term: Term, like: Array) -> Array:
        """The weighted sum of `term` over a range of sources."""
        chunk = self._chunk()

        def step(done: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            total, lost = state
            offset = jnp.minimum(start + done, len(self.low) - chunk)
            index = offset + np.arange(chunk, dtype=np.int32)
            centre, series, weight = self._read(offset)
            weight = jnp.where((index >= start + done) & (index < stop), weight, 0)
            terms = term(centre, series)
            # At a single point, a masked sum is quicker on a CPU than a product.
            addend = (dot(terms, weight) if like.ndim else jnp.where(weight != 0, terms * weight, 0).sum()) - lost
            # Kahan summation: over tied rows, plain rounding errors would all point one way.
            return total + addend, ((total + addend) - total) - addend

        zero = jnp.zeros_like(like)
        return fold_chunks(step, stop - start, chunk, (zero, zero))[0]


@pytree
class PointSources(Sources):
    """Single rows. One at u = (y - Y_i) / h adds K(u)."""

    start: Array
    low: Array

    @property
    def high(self) -> Array:  # type: ignore[override]
        return self.low

    def rows(self, start: Array, stop: Array) -> Array:
        return stop - start

    def reaching(self, start: Array, stop: Array, rows: Array) -> Array:
        return start + rows - 1

    def in_reach(self, segment: Array, low: Array, high: Array) -> tuple[Array, Array]:
        # Summing all of a small bin is quicker than searching it.
        return self.run(segment) if self._chunk() < 256 else Sources.in_reach(self, segment, low, high)

    def _chunk(self) -> int:
        typical = len(self.low) // (len(self.start) - 1)
        return min(len(self.low), 32 * (typical * 5 // 128 + 1), 256)

    def _read(self, offset: Array) -> tuple[Array, None, Array]:
        centre = window(self.low, offset, self._chunk())
        return centre, None, jnp.ones_like(centre)


@pytree
class CellSources(Sources):
    """Cells. One at u = (y - centre) / h adds P(u) exp(-u^2 / 2) for each of its rows."""

    start: Array
    low: Array
    high: Array
    centre: Array  # [c]
    series: Array  # [terms, c]: the coefficients of P
    before: Array  # [c + 1]: rows in all earlier cells

    def rows(self, start: Array, stop: Array) -> Array:
        return take(self.before, stop) - take(self.before, start)

    def reaching(self, start: Array, stop: Array, rows: Array) -> Array:
        return bisect(self.before, start + 1, stop + 1, take(self.before, start) + rows) - 1

    def _chunk(self) -> int:
        return min(len(self.low), 16)

    def _read(self, offset: Array) -> tuple[Array, Array, Array]:
        size = self._chunk()
        rows = jnp.diff(window(self.before, offset, size + 1)).astype(self.low.dtype)
        return window(self.centre, offset, size), window(self.series, offset, size), rows


def point_sources(y: Array, segment: Array, n_segments: int) -> PointSources:
    """One source for each row that has a segment."""
    ascending, start = sort_within(y, segment, n_segments)
    return PointSources(start, ascending)
