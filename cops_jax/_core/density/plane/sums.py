"""The sum of K((x - X_i) / h_x) K((y - Y_i) / h) over all rows, from boxes of the plane.

The cells of x are *columns*, those of y are *levels*, and where two cross is a *box*. Across a box, a row's term is
nearly the polynomial through its values at a few nodes (a_i, b_j). So all rows of the box together add

    sum over i and j of   W_ij K((x - a_i) / h_x) K((y - b_j) / h),

where W_ij is the sum of the rows' Lagrange weights. docs/method/derivation.md bounds the error.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Float,
    Index,
    Int,
    current_plan,
    pytree,
    scatter,
    search_sorted,
    take,
    tile_at,
)
from cops_jax._core.density.cells import CELL_RADIUS
from cops_jax._core.density.expansion import stand_in_shifts
from cops_jax._core.density.kernel_sum import KernelSum
from cops_jax._core.density.plane.points import Points, no_sums, reach_of
from cops_jax._core.density.plane.stripes import Stripes
from cops_jax._core.density.sources import sum_of_tiles

LEVELS_TOGETHER = 12  # One step of a sum serves points on so many levels.


class Axis(NamedTuple):
    """The columns, or the levels."""

    centre: Array  # [n + 1], ascending
    used: Array  # how many there are


class Boxes(NamedTuple):
    """In order of column and level."""

    start: Array  # [columns + 1]
    level: Array  # [c]
    weights: Array  # [c + 1, nodes in x, nodes in y]: W. The last is zero.


@pytree
class Plane:
    """All rows that add to the density."""

    columns: Axis
    levels: Axis
    boxes: Boxes
    loose: Stripes  # the rows of boxes that found no room in the table
    x_h: Array
    least_h: Array  # The boxes are narrow for this bandwidth, and so for any larger one.

    @property
    def _reach(self) -> float:
        return reach_of(len(self.loose.y), self.x_h.dtype)

    @property
    def _window(self) -> tuple[int, int]:
        """The columns and the levels of one step, which are usually all that are in reach."""
        in_reach = math.ceil(self._reach / CELL_RADIUS) + 3
        most = len(self.columns.centre)
        return min(in_reach, most), min(in_reach + LEVELS_TOGETHER, most)

    def per_step(self) -> int:
        """How many calls of `sums` one step can take."""
        return max(current_plan().pairs // (math.prod(self._window) * math.prod(self.boxes.weights.shape[1:])), 4)

    def sums(self, x: Points, y: Points) -> Float[Array, "ys xs"]:
        """The joint sum at each y and each x."""
        tile = self._window[0]

        def of_tile(offset: Index, is_new: Array) -> Array:
            columns = offset + jnp.arange(tile, dtype=jnp.int32)
            ends = jnp.stack([columns, columns + is_new.astype(jnp.int32)], axis=1)
            return self._of_boxes(columns, take(self.boxes.start, ends), x, y)

        in_reach = self.columns_near(x)
        of_boxes = sum_of_tiles(of_tile, in_reach[0], in_reach[1], no_sums(x, y), tile, len(self.columns.centre))
        return of_boxes + self.loose.sums(in_reach, x, y)

    def columns_near(self, x: Points) -> Int[Array, " 2"]:
        """The range of those that are in reach."""
        return x.in_reach(self.columns.centre, 0, self.columns.used, self._reach)

    def _of_boxes(self, columns: Int[Array, " c"], runs: Int[Array, "c 2"], x: Points, y: Points) -> Array:
        """Sum over the columns first, since all points share the result."""
        nodes = jnp.asarray(stand_in_shifts(self.x_h.dtype), self.x_h.dtype)
        in_x = x.kernel(take(self.columns.centre, columns), nodes)
        tile = self._window[1]
        n_boxes = len(self.boxes.level)

        def of_tile(offset: Index, is_new: Array) -> Array:
            window = jnp.where(is_new[None], jax.vmap(lambda run: self._on_levels(run, offset))(runs), n_boxes)
            in_y = y.kernel(tile_at(self.levels.centre, offset, tile), nodes * (self.least_h / y.h))
            by_level = jnp.einsum("aic,clij->ajl", in_x, take(self.boxes.weights, window), precision="highest")
            return jnp.einsum("bjl,ajl->ba", in_y, by_level, precision="highest")

        start, stop = y.in_reach(self.levels.centre, 0, self.levels.used, self._reach)
        return sum_of_tiles(of_tile, start, stop, no_sums(x, y), tile, len(self.levels.centre))

    def _on_levels(self, run: Int[Array, " 2"], first_level: Index) -> Int[Array, " levels"]:
        """One column's box on each level of a step; past the end where it has none."""
        tile = self._window[1]
        start, stop = run
        first = search_sorted(self.boxes.level, start, stop, jnp.full(1, first_level, jnp.int32))
        boxes = first + np.arange(tile, dtype=np.int32)
        place = jnp.where(boxes < stop, take(self.boxes.level, boxes) - first_level, tile)
        return scatter("set", jnp.full(tile, len(self.boxes.level), jnp.int32), place, boxes)


@dataclasses.dataclass(frozen=True)
class PlaneSum(KernelSum):
    """S(y) at one x. The plane gives its values, and the single rows only bound where it can be large."""

    plane: Plane
    x: Array

    def __call__(self, y: Float[Array, " p"], *, lean: int, shift: np.ndarray | None = None) -> Float[Array, " p"]:
        assert shift is None
        return self.plane.sums(Points.exactly(self.x[None], self.plane.x_h), Points.exactly(y, self.h))[:, 0]
