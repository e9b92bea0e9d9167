"""Deal rows into cells no wider than half a bandwidth, without sorting them.

A round cuts each cell that is still too wide into equal slots and drops the empty ones. Light-tailed
data need one round. Outliers and distant clusters need a few more, and never a larger table.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    any_of,
    anywhere,
    count,
    offsets,
    running_max,
    running_sum,
    scatter,
    sizes,
    take,
    when,
    while_loop,
)

CELL_WIDTH = 0.5  # in bandwidths
CELL_RADIUS = CELL_WIDTH / 2


class Cells(NamedTuple):
    """Neighbouring rows, in order of bin and position. Unused entries hold no rows."""

    of_row: Array  # [n]: each row's cell; past the end for a row that has none
    low: Array  # [c]: the smallest y in each cell
    high: Array  # [c]
    n_rows: Array  # [c]
    bin: Array  # [c]

    @property
    def centre(self) -> Array:
        """The middle of each cell. A cell of tied rows sits exactly on them."""
        return self.low + (self.high - self.low) / 2


def has_room_for_all(n: int, most_rows: int) -> bool:
    """Whether the table is as long as the n rows, which may be copies of a sample of `most_rows`.

    For few rows that costs little, and spares compiling the code for rows that find no room.
    """
    return n <= 2**17 or most_rows <= 2**13


def all_rounds(y: Float[Array, " n"], bins: Int[Array, " n"], h: Float[Array, " b"]) -> Cells:
    """Cut until all cells are narrow, where the table has room for every row."""
    size = max(len(y), min(2 * len(y), 256 * len(h))) + len(h)
    whole_bins = _unmeasured(y, bins, sizes(bins, len(h)))

    def cut(before: tuple[Cells, Array]) -> tuple[Cells, Array]:
        cells = _cut(y, before[0], h, size)
        return cells, anywhere(any_of(too_wide(cells, h)))

    return while_loop(lambda after: after[1], cut, (_widened(whole_bins, size), jnp.bool_(True)))[0]


def in_one_bin(values: Float[Array, " n"], used: Bool[Array, " n"], h: Float[Array, ""]) -> Cells:
    """Narrow cells for all rows that are used."""
    return all_rounds(values, (~used).astype(jnp.int32), h[None])


def first_round(y: Float[Array, " n"], bins: Int[Array, " n"], h: Float[Array, " b"]) -> Cells:
    """Cut each bin once. If the table has room for the range of all y in every bin, their own ranges are not needed."""
    size = min(2 * len(y), 2**16 + len(y) // 32 + 64 * len(h)) + len(h)
    unmeasured = _unmeasured(y, bins, jnp.ones(len(h), jnp.int32))
    fits = _Demand.of(unmeasured, h).slots.sum() <= size / 2
    # Only the short columns pass through the branch, which would copy `of_row`.
    columns = when(~fits, lambda: _measure(y, bins, unmeasured.bin)[1:], unmeasured[1:])
    return _cut(y, Cells(bins, *columns), h, size)


def further_rounds(y: Float[Array, " n"], cells: Cells, h: Float[Array, " b"]) -> Cells:
    """Cut until all cells are narrow. If they overflow the table, only crowded ones are kept."""
    size = len(cells.n_rows)
    room = max(size, len(y))
    cells = while_loop(lambda c: anywhere(any_of(too_wide(c, h))), lambda c: _cut(y, c, h, room), _widened(cells, room))
    # At most `size` cells can hold n / size rows each. The rows of the others stay loose, and are summed one by one.
    overflows = count(cells.n_rows > 0) > size
    fewest = jnp.where(overflows, math.ceil(len(y) / size), 1).astype(jnp.int32)
    return _keep(cells, cells.n_rows >= fewest, size)


def too_wide(cells: Cells, h: Float[Array, " b"]) -> Bool[Array, " c"]:
    """Which cells must be cut again."""
    # Where floats are sparse the centre is off the middle, so each side is measured.
    radius = jnp.maximum(cells.high - cells.centre, cells.centre - cells.low)
    return (cells.n_rows > 0) & ~(radius <= CELL_RADIUS * take(h, cells.bin))


def _unmeasured(y: Array, bins: Array, n_rows: Array) -> Cells:
    """A cell for each bin, with the range of all y."""
    every_bin = jnp.arange(len(n_rows), dtype=jnp.int32)
    return Cells(bins, jnp.full(len(n_rows), y.min()), jnp.full(len(n_rows), y.max()), n_rows, every_bin)


def _widened(cells: Cells, size: int) -> Cells:
    """Copy the cells into a longer table."""
    length = len(cells.n_rows)
    columns = (jnp.pad(column, (0, size - length)) for column in cells[1:])
    return Cells(jnp.where(cells.of_row < length, cells.of_row, size), *columns)


def _measure(y: Array, of_row: Array, bins: Array) -> Cells:
    far = jnp.full(len(bins), jnp.inf, y.dtype)
    low = scatter("min", far, of_row, y)
    high = scatter("max", -far, of_row, y)
    return Cells(of_row, low, high, sizes(of_row, len(bins)), bins)


class _Demand(NamedTuple):
    """What it would take to finish each cell in one round. Lengths are halved, so that no difference overflows."""

    extent: Array  # 0 for a cell that is narrow already
    slot_width: Array
    slots: Array  # as a float, since it can be huge

    @classmethod
    def of(cls, cells: Cells, h: Array) -> "_Demand":
        extent = jnp.where(too_wide(cells, h), cells.high / 2 - cells.low / 2, 0)
        slot_width = 0.49 * CELL_WIDTH * take(h, cells.bin)  # a little narrow, for rounding
        slots = jnp.where(cells.n_rows > 0, jnp.floor(extent / slot_width) + 2, 0)
        return cls(extent, slot_width, slots)


def _cut(y: Array, cells: Cells, h: Array, size: int) -> Cells:
    """Cut the wide cells once, into a table of `size` slots."""
    demand = _Demand.of(cells, h)
    allowed = _allowed_slots(cells, demand, size)
    width = jnp.maximum(demand.slot_width, demand.extent / jnp.maximum(allowed, 1).astype(y.dtype))
    # The two ends of a wide cell always part, so every round makes progress.
    width = jnp.where(demand.extent > 0, jnp.minimum(width, 0.99 * demand.extent), width)
    slots = jnp.minimum((demand.extent / width).astype(jnp.int32) + 1, allowed)
    first_slot = offsets(slots)

    # slot = first slot of the row's cell + floor((y - low) / width), and at most the cell's last slot
    old = cells.of_row
    steps = ((y / 2 - take(cells.low, old) / 2) / take(width, old)).astype(jnp.int32)
    slot = jnp.minimum(take(first_slot, old) + jnp.minimum(steps, size), take(first_slot, old + 1) - 1)
    slot = jnp.where(old < len(cells.n_rows), slot, size)

    bin_at_first = scatter("set", jnp.zeros(size, jnp.int32), jnp.where(slots > 0, first_slot[:-1], size), cells.bin)
    cut = _measure(y, slot, running_max(bin_at_first))
    return _keep(cut, cut.n_rows > 0, size)


def _allowed_slots(cells: Cells, demand: _Demand, size: int) -> Array:
    """All that each cell wants if the table has room, and else a share in proportion to its rows."""
    n = len(cells.of_row)
    share = cells.n_rows
    if size < n:
        slots_per_row = 0.999 * (size - len(share)) / n
        share = (share.astype(demand.slots.dtype) * slots_per_row).astype(jnp.int32) + jnp.minimum(share, 1)
    return jnp.where(demand.slots.sum() <= 0.999 * size, demand.slots.astype(jnp.int32), share)


def _keep(cells: Cells, kept: Array, size: int) -> Cells:
    """The kept cells, at the front of a table of this size."""
    place = jnp.where(kept, running_sum(kept.astype(jnp.int32)) - 1, size)
    of_row = take(jnp.append(place, jnp.int32(size)), cells.of_row)
    columns = (scatter("set", jnp.zeros(size, column.dtype), place, column) for column in cells[1:])
    return Cells(of_row, *columns)
