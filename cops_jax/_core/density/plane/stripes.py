"""Single rows, in stripes of neighbouring columns, so that those near a point lie in a few runs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Index,
    Int,
    SortKey,
    current_plan,
    dot,
    offsets,
    order_by,
    scatter,
    sizes,
    take,
    tile_at,
)
from cops_jax._core.density.plane.points import Points, no_sums, reach_of
from cops_jax._core.density.profiles import GAUSSIAN
from cops_jax._core.density.sources import sum_of_tiles

_COLUMNS = 16  # of a stripe, which is about the reach of a sum
_STRIPES = 3  # of one step
_MOST_TERMS = 2**15  # of one stripe in one step, over all its y


class Stripes(NamedTuple):
    """Rows in order of stripe and of y."""

    start: Array  # [stripes + 1]
    x: Array  # [n]
    y: Array  # [n]

    @classmethod
    def of(cls, x: Array, y: Array, column: Int[Array, " n"], used: Bool[Array, " n"]) -> tuple["Stripes", Array]:
        """From rows in order of y; and where each came from."""
        n_stripes = len(y) // _COLUMNS + _STRIPES
        stripe = jnp.where(used, column // _COLUMNS, n_stripes)
        order = order_by(SortKey.up_to(n_stripes, stripe))
        return cls(offsets(sizes(stripe, n_stripes)), take(x, order), take(y, order)), order

    def only(self, kept: Bool[Array, " n"]) -> "Stripes":
        kept_before = offsets(kept.astype(jnp.int32))
        place = jnp.where(kept, kept_before[:-1], len(kept))
        x, y = (scatter("set", jnp.zeros_like(values), place, values) for values in (self.x, self.y))
        return Stripes(take(kept_before, self.start), x, y)

    def sums(self, columns: Int[Array, " 2"], x: Points, y: Points) -> Float[Array, "ys xs"]:
        """The joint sum at each y and each x, over the stripes that hold this range of columns."""

        def of_tile(offset: Index, is_new: Array) -> Array:
            stripes = offset + jnp.arange(_STRIPES, dtype=jnp.int32)
            start = take(self.start, stripes)
            stop = take(self.start, stripes + is_new.astype(jnp.int32))
            return jax.vmap(lambda start, stop: self._of_run(start, stop, x, y))(start, stop).sum(axis=0)

        first = columns[0] // _COLUMNS
        past_last = (columns[1] + _COLUMNS - 1) // _COLUMNS
        return sum_of_tiles(of_tile, first, past_last, no_sums(x, y), _STRIPES, len(self.start) - 1)

    def _of_run(self, start: Array, stop: Array, x: Points, y: Points) -> Array:
        tile = min(current_plan().most_points, len(self.y), _MOST_TERMS // len(y.at))

        def of_tile(offset: Index, is_new: Array) -> Array:
            in_x = x.apart(tile_at(self.x, offset, tile))
            in_y = y.apart(tile_at(self.y, offset, tile))
            if len(x.at) > 1:
                return dot(jnp.where(is_new[None], GAUSSIAN(in_y), 0), GAUSSIAN(in_x).T)
            terms = jnp.exp(-0.5 * (jnp.square(in_x) + jnp.square(in_y)))
            return jnp.where(is_new[None], terms, 0).sum(axis=1, keepdims=True)

        start, stop = y.in_reach(self.y, start, stop, reach_of(len(self.y), self.y.dtype))
        return sum_of_tiles(of_tile, start, stop, no_sums(x, y), tile, len(self.y))

    def per_step(self) -> int:
        """How many sums at single points one step can take."""
        return max(current_plan().pairs // (_STRIPES * current_plan().most_points), 1)
