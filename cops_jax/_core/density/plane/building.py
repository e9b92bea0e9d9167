"""Deal rows into the boxes of a `Plane`."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    SortKey,
    count,
    dot,
    offsets,
    order_by,
    running_sum,
    scatter,
    sizes,
    take,
    take_rows,
)
from cops_jax._core.density import expansion
from cops_jax._core.density.cells import CELL_RADIUS, Cells, in_one_bin
from cops_jax._core.density.kernel_sum import SortedRows
from cops_jax._core.density.plane.sums import Axis, Plane, PlaneBoxes, Stripes

_FEWEST_BOXES = 2**13
_ROWS_PER_BOX = 16  # Beyond those, the table has one box for so many rows.


class PlacedRows(NamedTuple):
    """Rows, and where they lie in the plane."""

    x: Array
    y: Array
    column: Array
    level: Array
    x_centre: Array  # of the row's column
    y_centre: Array


class BoxedRows(NamedTuple):
    """A plane, and what else the sums at its own rows need."""

    plane: Plane
    rows: PlacedRows  # in order of y
    box: Array  # [n]: each one's; past the end for a row that has none
    firsts: PlacedRows  # a row of each box
    all_rows: Stripes
    by_stripe: Array  # [n]: where each of those came from


def deal(rows: SortedRows, x_h: Float[Array, ""], least_h: Float[Array, ""]) -> BoxedRows:
    n = len(rows.y)
    numbers = jnp.arange(n, dtype=jnp.int32)
    used = numbers < rows.n_used
    columns = in_one_bin(rows.x[0], used, x_h)
    levels = in_one_bin(rows.y, used, least_h)
    n_columns = len(columns.low)
    x_centre = take(columns.centre, columns.of_row)
    y_centre = take(levels.centre, levels.of_row)
    placed = PlacedRows(rows.x[0], rows.y, columns.of_row, levels.of_row, x_centre, y_centre)

    n_boxes = min(n, _FEWEST_BOXES + n // _ROWS_PER_BOX)
    box = _box_of_each_row(placed, used, n_columns, n_boxes)
    first_row = scatter("min", jnp.full(n_boxes, n, jnp.int32), box, numbers)
    firsts = take_rows(placed, first_row)
    start = offsets(sizes(jnp.where(first_row < n, firsts.column, n_columns), n_columns))
    boxes = PlaneBoxes(start, firsts.level, _weights(placed, box, n_boxes, x_h, least_h))

    all_rows, by_stripe = Stripes.of(placed.x, placed.y, placed.column, used)
    loose = all_rows.only(take(box, by_stripe) == n_boxes)
    plane = Plane(_axis(columns), _axis(levels), boxes, loose, x_h, least_h)
    return BoxedRows(plane, placed, box, firsts, all_rows, by_stripe)


def _axis(cells: Cells) -> Axis:
    return Axis(cells.centre, count(cells.n_rows > 0))


def starts_run(column: Int[Array, " m"], level: Int[Array, " m"]) -> Bool[Array, " m"]:
    """Which entries differ from the one before."""
    differs = (column != jnp.roll(column, 1)) | (level != jnp.roll(level, 1))
    return differs | (jnp.arange(len(column), dtype=jnp.int32) == 0)


def _box_of_each_row(rows: PlacedRows, used: Bool[Array, " n"], n_columns: int, n_boxes: int) -> Int[Array, " n"]:
    """Number the boxes by column and level. If they overflow the table, only crowded ones are kept."""
    n = len(used)
    order = order_by(SortKey.up_to(n_columns, rows.column))  # It is stable, and rows that are not used stay last.
    is_first = used & starts_run(take(rows.column, order), take(rows.level, order))
    box = jnp.where(used, running_sum(is_first.astype(jnp.int32)) - 1, n)
    # At most `n_boxes` can hold n / n_boxes rows each.
    fewest = jnp.where(count(is_first) > n_boxes, math.ceil(n / n_boxes), 1).astype(jnp.int32)
    kept = used & (take(sizes(box, n), box) >= fewest)
    box = jnp.where(kept, running_sum((is_first & kept).astype(jnp.int32)) - 1, n_boxes)
    return scatter("set", jnp.zeros_like(box), order, box)


def polynomials(values: Float[Array, " m"], centre: Array, h: Array, order: int) -> Float[Array, "m order"]:
    """Chebyshev's first polynomials T, at each row's place across its box. The clip is for rows that are not used."""
    place = jnp.clip((values - centre) / (CELL_RADIUS * h), -1.001, 1.001)
    terms = [jnp.ones_like(place), place]
    while len(terms) < order:
        terms.append(2 * place * terms[-1] - terms[-2])
    return jnp.stack(terms, axis=1)


def _weights(rows: PlacedRows, box: Int[Array, " n"], n_boxes: int, x_h: Array, h: Array) -> Array:
    """W, from the means of T_i(x) T_j(y) in each box. Those are at most 1, and give W with no loss of digits."""
    order = len(expansion.stand_in_shifts(x_h.dtype))

    def products(_box: Array, x: Array, y: Array, x_centre: Array, y_centre: Array) -> Array:
        in_x = polynomials(x, x_centre, x_h, order)
        in_y = polynomials(y, y_centre, h, order)
        return in_x[:, :, None] * in_y[:, None, :]

    n_rows = sizes(box, n_boxes)
    means = expansion.cell_means(products, (order, order), n_rows, box, rows.x, rows.y, rows.x_centre, rows.y_centre)
    to_nodes = expansion.to_chebyshev(order)
    weights = dot(means.reshape(n_boxes, -1), np.kron(to_nodes, to_nodes)) * n_rows.astype(means.dtype)[:, None]
    return jnp.pad(weights, ((0, 1), (0, 0))).reshape(-1, order, order)
