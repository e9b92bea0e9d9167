"""The distance from some rows to their nearest neighbour, without a visit to all the others.

A row's neighbours are visited outward in order of x, and also in order of y. Once either walk is farther along its own
axis than the best distance so far, no row is nearer. So a row that is far out along either axis is done at once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Bool, Float, SortKey, anywhere, current_plan, order_by, scatter, take, update_where
from cops_jax._core.density.nearby import SortedRows
from cops_jax._core.density.profiles import square_distance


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
        return jnp.sqrt(lax.while_loop(is_open, walk, start).best)

    return update_where(wanted, jax.vmap(gap), jnp.zeros_like(h), max(current_plan().pairs // (16 * tile), 1))
