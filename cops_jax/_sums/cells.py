"""Deal rows into cells no wider than half a bandwidth, without sorting them.

A round cuts each group that is still too wide into equal slots and drops the empty ones. Light-tailed
data need one round. Outliers and distant clusters need a few more, and never a larger table.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._loops import count, map_blocks, padded, take, when
from cops_jax._segments import offsets, reduce_rows, scatter, sizes

CELL_WIDTH = 0.5


class Cells(NamedTuple):
    """Groups of rows in order of bin and position. Unused entries hold no rows."""

    of_row: Array  # [n]: each row's cell; past the end for a row that has none
    low: Array  # [c]
    high: Array  # [c]
    rows: Array  # [c]
    segment: Array  # [c]

    @property
    def centre(self) -> Array:
        """The middle of each cell. A cell of tied rows sits exactly on them."""
        return self.low + (self.high - self.low) / 2


def capacity(n: int, n_segments: int) -> int:
    """The length of the table of cells. If it is under n, some rows may be left without a cell."""
    return min(n, 2**16 + n // 32 + n_segments)


def find_cells(y: Array, segment: Array, h: Array) -> Cells:
    """Group the rows of each bin. If the table overflows, only crowded cells are kept."""
    n, n_segments = len(y), len(h)
    size = capacity(n, n_segments)
    bins = _measure(y, segment, jnp.arange(n_segments, dtype=jnp.int32))
    cells = _cut(y, bins, h, size)

    def unfinished(groups: Cells) -> Array:
        return _too_wide(groups, h).any()

    def finish() -> Cells:
        groups = Cells(jnp.where(cells.of_row < size, cells.of_row, n), *(padded(a, n - size) for a in cells[1:]))
        groups = lax.while_loop(unfinished, lambda state: _cut(y, state, h, n), groups)
        fewest = jnp.where(count(groups.rows > 0) > size, -(-n // size), 1)
        return _keep(groups, groups.rows >= fewest, size)

    return when(unfinished(cells), finish, cells)


def _measure(y: Array, of_row: Array, segment: Array) -> Cells:
    size = len(segment)
    ends = jnp.full((size, 2), jnp.inf, y.dtype)
    ends = reduce_rows("min", ends, lambda y, cell: (cell, y[:, None] * jnp.array([[1, -1]], y.dtype)), y, of_row)
    return Cells(of_row, ends[:, 0], -ends[:, 1], sizes(of_row, size), segment)


def _too_wide(groups: Cells, h: Array) -> Array:
    # Where floats are sparse the centre is off the middle, so each side is measured.
    radius = jnp.maximum(groups.high - groups.centre, groups.centre - groups.low)
    return (groups.rows > 0) & ~(radius <= CELL_WIDTH / 2 * take(h, groups.segment))


def _cut(y: Array, groups: Cells, h: Array, size: int) -> Cells:
    """One round, with the `size` slots shared among the groups in proportion to their rows."""
    n, n_groups = len(y), len(groups.rows)
    allowed = groups.rows
    if size < n:
        allowed = (groups.rows.astype(y.dtype) * (0.999 * (size - n_groups) / n)).astype(jnp.int32)
        allowed += jnp.minimum(groups.rows, 1)
    # Positions are halved so that no difference overflows. Slots are a little narrow, for rounding.
    extent = jnp.where(_too_wide(groups, h), groups.high / 2 - groups.low / 2, 0)
    width = jnp.maximum(0.49 * CELL_WIDTH * take(h, groups.segment), extent / jnp.maximum(allowed, 1).astype(y.dtype))
    width = jnp.where(extent > 0, jnp.minimum(width, 0.99 * extent), width)  # Always part the two ends.
    slots = jnp.minimum((extent / width).astype(jnp.int32) + 1, allowed)
    first = offsets(slots)

    def slot(y: Array, group: Array) -> Array:
        step = ((y / 2 - take(groups.low, group) / 2) / take(width, group)).astype(jnp.int32)
        place = jnp.minimum(take(first, group) + jnp.minimum(step, n), take(first, group + 1) - 1)
        return jnp.where(group < n_groups, place, size)

    owner = scatter("max", 0, jnp.where(slots > 0, first[:-1], size), groups.segment, size)
    cut = _measure(y, map_blocks(slot, y, groups.of_row), lax.cummax(owner))
    return _keep(cut, cut.rows > 0, size)


def _keep(groups: Cells, kept: Array, size: int) -> Cells:
    place = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, size)
    of_row = take(jnp.append(place, jnp.int32(size)), groups.of_row)
    return Cells(of_row, *(scatter("set", 0, place, column, size) for column in groups[1:]))
