"""The joint sum at each row, from samples across its box or term by term; and the distance to its nearest row.

For that distance, a row's neighbours are visited outward in order of x, and also in order of y. Once either walk is
farther along its own axis than the best distance so far, no row is nearer. So a row that is far out is done at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import (
    Bool,
    Float,
    Index,
    Int,
    SortKey,
    any_of,
    anywhere,
    count,
    current_plan,
    fold,
    map_tiles,
    order_by,
    running_sum,
    scatter,
    take,
    update_where,
    while_loop,
)
from cops_jax._core.density import expansion
from cops_jax._core.density.kernel_sum import SortedRows
from cops_jax._core.density.kernels import square_distance
from cops_jax._core.density.plane.building import BoxedRows, PlacedRows, deal, polynomials, starts_run
from cops_jax._core.density.plane.sums import LEVELS_TOGETHER, AxisPoints, Plane


class _SumProgress(NamedTuple):
    sums: Array
    pending: Array


def plane_of(rows: SortedRows, h: Float[Array, " n"], x_h: Float[Array, ""]) -> tuple[Plane, Float[Array, " n"]]:
    """The plane, and the joint sum at each of the rows with that row's own `h`. The row itself is included."""
    used = jnp.arange(len(h), dtype=jnp.int32) < rows.n_used
    dealt = deal(rows, x_h, jnp.where(used, h, h[0]).min())
    has_box = dealt.box < len(dealt.firsts.y)
    column = dealt.rows.column

    # A column is sampled at one bandwidth. If it holds rows of bins with others, those wait for a further round.
    def one_round(before: _SumProgress) -> _SumProgress:
        nothing = jnp.full(len(dealt.plane.columns.centre), jnp.inf, h.dtype)
        column_h = scatter("min", nothing, column, jnp.where(before.pending, h, jnp.inf))
        series = _series(dealt.plane, dealt.firsts, take(column_h, dealt.firsts.column))
        done = before.pending & (h == take(column_h, column))
        return _SumProgress(jnp.where(done, _interpolated(series, dealt, h), before.sums), before.pending & ~done)

    start = _SumProgress(_singly(dealt, h, used & ~has_box), has_box)
    return dealt.plane, while_loop(lambda so_far: anywhere(any_of(so_far.pending)), one_round, start).sums


def _singly(dealt: BoxedRows, h: Float[Array, " n"], wanted: Array) -> Float[Array, " n"]:
    """The sums at the wanted rows. They are taken in order of stripe, so those of a step have about as many terms."""

    def at(place: Array) -> Array:
        row = take(dealt.by_stripe, place)
        x = AxisPoints.exactly(take(dealt.rows.x, row)[None], dealt.plane.x_h)
        y = AxisPoints.exactly(take(dealt.rows.y, row)[None], take(h, row))
        return dealt.all_rows.sums(dealt.plane.columns_near(x), x, y)[0, 0]

    sums = update_where(take(wanted, dealt.by_stripe), jax.vmap(at), jnp.ones_like(h), dealt.all_rows.per_step())
    return scatter("set", jnp.zeros_like(sums), dealt.by_stripe, sums)


def _series(plane: Plane, firsts: PlacedRows, h: Float[Array, " c"]) -> Float[Array, "c in_x in_y"]:
    """The Chebyshev coefficients of the joint sum across each box whose `h` is finite."""
    n_boxes = len(h)
    shifts = expansion.sample_shifts(h.dtype)
    order = len(shifts)
    # The boxes of a column that are on neighbouring levels are sampled together.
    numbers = jnp.arange(n_boxes, dtype=jnp.int32)
    wanted = (numbers < plane.boxes.start[-1]) & jnp.isfinite(h)
    leads = wanted & starts_run(firsts.column, firsts.level // LEVELS_TOGETHER)
    group = jnp.where(wanted, running_sum(leads.astype(jnp.int32)) - 1, n_boxes)
    lead_of_group = scatter("min", jnp.full(n_boxes, n_boxes, jnp.int32), group, numbers)
    last_of_group = scatter("max", jnp.zeros(n_boxes, jnp.int32), group, numbers)

    def sample(group: Array) -> tuple[Array, Array]:
        """A group's boxes, with the last repeated, and their series."""
        lead = take(lead_of_group, group)
        boxes = jnp.minimum(lead + np.arange(LEVELS_TOGETHER, dtype=np.int32), take(last_of_group, group))
        x = AxisPoints(jnp.full(order, take(firsts.x_centre, lead)), shifts, plane.x_h)
        y = AxisPoints(take(firsts.y_centre, boxes).repeat(order), np.tile(shifts, LEVELS_TOGETHER), take(h, lead))
        in_x = expansion.fit_samples(plane.sums(x, y)).reshape(-1, order, order)
        return boxes, expansion.fit_samples(in_x.swapaxes(1, 2))

    tile = min(plane.per_step(), n_boxes)
    n_groups = count(leads)

    def step(offset: Index, table: Array) -> Array:
        groups = lax.clamp(np.int32(0), offset + np.arange(tile, dtype=np.int32), n_groups - 1)
        boxes, series = jax.vmap(sample)(groups)
        return scatter("set", table, boxes.ravel(), series.reshape(-1, order, order))

    return fold(step, jnp.zeros((n_boxes, order, order), h.dtype), n_groups, tile, n_boxes)


def _interpolated(series: Float[Array, "c order order"], dealt: BoxedRows, h: Float[Array, " n"]) -> Float[Array, " n"]:
    order = series.shape[-1]

    def evaluate(rows: PlacedRows, box: Int[Array, " m"], h: Array) -> Array:
        in_x = polynomials(rows.x, rows.x_centre, dealt.plane.x_h, order)
        in_y = polynomials(rows.y, rows.y_centre, h, order)
        return (take(series, box) * in_x[:, :, None] * in_y[:, None, :]).sum(axis=(1, 2))

    return map_tiles(evaluate, dealt.rows, dealt.box, h, tile=max(current_plan().pairs // order**2, 1))


class _Walked(NamedTuple):
    steps: Array  # rows on each side, in each order
    best: Array  # the least square distance so far
    bound: Array  # No row that is still to come is nearer.


def gaps_at_rows(
    rows: SortedRows, wanted: Bool[Array, " n"], h: Float[Array, " n"], x_h: Float[Array, ""]
) -> Float[Array, " n"]:
    """Bandwidths from each wanted row to the nearest other point, in that row's own `h`."""
    numbers = jnp.arange(len(h), dtype=jnp.int32)
    points = jnp.stack([rows.x[0], rows.y], axis=1)
    by_x = order_by(SortKey.of_floats(jnp.where(numbers < rows.n_used, rows.x[0], jnp.inf)))
    in_order = [take(points, by_x), points]
    place_by_x = scatter("set", numbers, by_x, numbers)
    tile = current_plan().most_points

    def gap(row: Array) -> Array:
        own = take(points, row)
        widths = [x_h, take(h, row)]
        own_places = [take(place_by_x, row), row]

        def walk(so_far: _Walked) -> _Walked:
            best = so_far.best
            bound = so_far.bound
            outward = np.array([[-1], [1]], np.int32) * (so_far.steps + np.arange(1, tile + 1, dtype=np.int32))[None]
            for axis in range(2):
                places = own_places[axis] + outward
                exists = (places >= 0) & (places < rows.n_used)
                others = take(in_order[axis], jnp.maximum(places, 0))
                squares = square_distance([others[..., 0], others[..., 1]], list(own), widths)
                best = jnp.minimum(best, jnp.where(exists & (squares > 0), squares, jnp.inf).min())
                along = square_distance([others[:, -1, axis]], [own[axis]], [widths[axis]])
                bound = jnp.maximum(bound, jnp.where(exists[:, -1], along, jnp.inf).min())
            return _Walked(so_far.steps + tile, best, bound)

        def is_open(so_far: _Walked) -> Array:
            return anywhere((so_far.bound < so_far.best) & take(wanted, row))

        start = _Walked(jnp.int32(0), jnp.full_like(x_h, jnp.inf), jnp.zeros_like(x_h))
        return jnp.sqrt(while_loop(is_open, walk, start).best)

    return update_where(wanted, jax.vmap(gap), jnp.zeros_like(h), max(current_plan().pairs // (16 * tile), 1))
