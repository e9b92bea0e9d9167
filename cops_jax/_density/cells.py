"""Deal rows into cells no wider than half a bandwidth, without sorting them.

A round cuts each group that is still too wide into equal slots and drops the empty ones. Light-tailed
data need one round. Outliers and distant clusters need a few more, and never a larger table.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Bool, Float, Int, anywhere, count, offsets, scatter, sizes, take, when

CELL_WIDTH = 0.5


class Cells(NamedTuple):
    """Groups of rows in order of bin and position. Unused entries hold no rows."""

    of_row: Array  # [n]: each row's cell; past the end for a row that has none
    low: Array  # [c]
    high: Array  # [c]
    rows: Array  # [c]
    bin: Array  # [c]

    @property
    def centre(self) -> Array:
        """The middle of each cell. A cell of tied rows sits exactly on them."""
        return self.low + (self.high - self.low) / 2


def capacity(n: int, n_bins: int) -> int:
    """The length of the table of cells. If it is under n, some rows may be left without a cell."""
    return min(2 * n, 2**16 + n // 32 + 64 * n_bins) + n_bins


def first_round(y: Float[Array, " n"], bins: Int[Array, " n"], h: Float[Array, " b"]) -> Cells:
    """Cut each bin once. If the table has room for the range of all y in every bin, their own ranges are not needed."""
    size, numbers, low, high = capacity(len(y), len(h)), jnp.arange(len(h), dtype=jnp.int32), y.min(), y.max()
    groups = Cells(bins, jnp.full_like(h, low), jnp.full_like(h, high), jnp.ones_like(numbers), numbers)
    crowded = ~(_slots_wanted(groups, h)[2].sum() <= size / 2)
    columns = when(crowded, lambda: _measure(y, bins, numbers)[1:], groups[1:])
    return _cut(y, Cells(bins, *columns), h, size)


def further_rounds(y: Float[Array, " n"], cells: Cells, h: Float[Array, " b"]) -> Cells:
    """Cut until all cells are narrow. If they overflow the table, only crowded ones are kept."""
    size = len(cells.rows)
    room = max(size, len(y))
    columns = (jnp.pad(column, (0, room - size)) for column in cells[1:])
    groups = Cells(jnp.where(cells.of_row < size, cells.of_row, room), *columns)
    groups = lax.while_loop(lambda g: anywhere(too_wide(g, h).any()), lambda g: _cut(y, g, h, room), groups)
    fewest = jnp.where(count(groups.rows > 0) > size, -(-len(y) // size), 1).astype(jnp.int32)
    return _keep(groups, groups.rows >= fewest, size)


def too_wide(groups: Cells, h: Float[Array, " b"]) -> Bool[Array, " c"]:
    """Which groups must be cut again."""
    # Where floats are sparse the centre is off the middle, so each side is measured.
    radius = jnp.maximum(groups.high - groups.centre, groups.centre - groups.low)
    return (groups.rows > 0) & ~(radius <= CELL_WIDTH / 2 * take(h, groups.bin))


def _measure(y: Array, of_row: Array, bins: Array) -> Cells:
    far = jnp.full(len(bins), jnp.inf, y.dtype)
    low, high = scatter("min", far, of_row, y), scatter("max", -far, of_row, y)
    return Cells(of_row, low, high, sizes(of_row, len(bins)), bins)


def _slots_wanted(groups: Cells, h: Array) -> tuple[Array, Array, Array]:
    """Half the extent of each group, half the width of a slot, and how many slots would do."""
    # Positions are halved so that no difference overflows. Slots are a little narrow, for rounding.
    extent = jnp.where(too_wide(groups, h), groups.high / 2 - groups.low / 2, 0)
    narrow = 0.49 * CELL_WIDTH * take(h, groups.bin)
    return extent, narrow, jnp.where(groups.rows > 0, jnp.floor(extent / narrow) + 2, 0)


def _cut(y: Array, groups: Cells, h: Array, size: int) -> Cells:
    """One round. If the groups want more than `size` slots, these are shared in proportion to their rows."""
    n, n_groups = len(y), len(groups.rows)
    extent, narrow, wanted = _slots_wanted(groups, h)
    share = groups.rows
    if size < n:
        share = (share.astype(y.dtype) * (0.999 * (size - n_groups) / n)).astype(jnp.int32) + jnp.minimum(share, 1)
    allowed = jnp.where(wanted.sum() <= 0.999 * size, wanted.astype(jnp.int32), share)
    width = jnp.maximum(narrow, extent / jnp.maximum(allowed, 1).astype(y.dtype))
    width = jnp.where(extent > 0, jnp.minimum(width, 0.99 * extent), width)  # Always part the two ends.
    slots = jnp.minimum((extent / width).astype(jnp.int32) + 1, allowed)
    first, group = offsets(slots), groups.of_row

    step = ((y / 2 - take(groups.low, group) / 2) / take(width, group)).astype(jnp.int32)
    place = jnp.minimum(take(first, group) + jnp.minimum(step, size), take(first, group + 1) - 1)
    owner = scatter("set", jnp.zeros(size, jnp.int32), jnp.where(slots > 0, first[:-1], size), groups.bin)
    cut = _measure(y, jnp.where(group < n_groups, place, size), lax.cummax(owner))
    return _keep(cut, cut.rows > 0, size)


def _keep(groups: Cells, kept: Array, size: int) -> Cells:
    place = jnp.where(kept, jnp.cumsum(kept, dtype=jnp.int32) - 1, size)
    of_row = take(jnp.append(place, jnp.int32(size)), groups.of_row)
    return Cells(of_row, *(scatter("set", jnp.zeros(size, column.dtype), place, column) for column in groups[1:]))
