"""The sum of K((x - X_i) / h_x) K((y - Y_i) / h) over all rows, from boxes of the plane and from single rows.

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
from jax.typing import DTypeLike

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
    pytree,
    scatter,
    search_sorted,
    sizes,
    take,
    tile_at,
)
from cops_jax._core.density.cells import CELL_RADIUS
from cops_jax._core.density.expansion import stand_in_shifts
from cops_jax._core.density.kernel_sum import KernelSum
from cops_jax._core.density.kernels import GAUSSIAN, negligible
from cops_jax._core.density.sources import sum_of_tiles

_COLUMNS = 16  # of a stripe, which is about the reach of a sum
_STRIPES = 3  # of one step
_MOST_TERMS = 2**15  # of one stripe in one step, over all its y

LEVELS_TOGETHER = 12  # One step of a sum serves points on so many levels.


def reach_of(n_rows: int, dtype: DTypeLike) -> float:
    """Bandwidths beyond which all rows add a negligible amount. A row and a point may each lie off their centre."""
    return math.sqrt(2 * math.log(n_rows / negligible(dtype))) + 2 * CELL_RADIUS


class AxisPoints(NamedTuple):
    """The values `at + shift * h`. They ascend, and the work of a sum grows with their span."""

    at: Array  # [p]
    shift: np.ndarray  # [p], within a cell's radius
    h: Array

    @classmethod
    def exactly(cls, at: Float[Array, " p"], h: Float[Array, ""]) -> "AxisPoints":
        return cls(at, np.zeros(len(at), at.dtype), h)

    def apart(self, centres: Float[Array, " c"]) -> Float[Array, "p c"]:
        """The bandwidths between the points and some other values."""
        return (self.at[:, None] - centres[None]) * (1 / self.h) + self.shift[:, None]

    def kernel(self, centres: Float[Array, " c"], nodes: Float[Array, " j"]) -> Float[Array, "p j c"]:
        """K between each point and the nodes around each centre, which are in bandwidths from it."""
        return GAUSSIAN(self.apart(centres)[:, None] - nodes[None, :, None])

    def in_reach(self, centres: Array, start: Index, stop: Index, reach: float) -> Array:
        """The range of these ascending centres that are within `reach` bandwidths."""
        ends = jnp.stack([self.at[0] - reach * self.h, self.at[-1] + reach * self.h])
        return search_sorted(centres, start, stop, ends, right=[False, True])


def no_sums(x: AxisPoints, y: AxisPoints) -> Float[Array, "ys xs"]:
    return jnp.zeros((len(y.at), len(x.at)), y.at.dtype)


class Stripes(NamedTuple):
    """Rows in order of stripe and of y."""

    start: Array  # [stripes + 1]
    x: Array  # [n]
    y: Array  # [n]

    @classmethod
    def of(cls, x: Array, y: Array, column: Int[Array, " n"], used: Bool[Array, " n"]) -> tuple["Stripes", Array]:
        """Deal rows that are in order of y into stripes, and say where each came from."""
        n_stripes = len(y) // _COLUMNS + _STRIPES
        stripe = jnp.where(used, column // _COLUMNS, n_stripes)
        order = order_by(SortKey.up_to(n_stripes, stripe))
        return cls(offsets(sizes(stripe, n_stripes)), take(x, order), take(y, order)), order

    def only(self, kept: Bool[Array, " n"]) -> "Stripes":
        kept_before = offsets(kept.astype(jnp.int32))
        place = jnp.where(kept, kept_before[:-1], len(kept))
        x, y = (scatter("set", jnp.zeros_like(values), place, values) for values in (self.x, self.y))
        return Stripes(take(kept_before, self.start), x, y)

    def sums(self, columns: Int[Array, " 2"], x: AxisPoints, y: AxisPoints) -> Float[Array, "ys xs"]:
        """The joint sum at each y and each x, over the stripes that hold this range of columns."""

        def of_tile(offset: Index, is_new: Array) -> Array:
            stripes = offset + jnp.arange(_STRIPES, dtype=jnp.int32)
            start = take(self.start, stripes)
            stop = take(self.start, stripes + is_new.astype(jnp.int32))
            return jax.vmap(lambda start, stop: self._of_run(start, stop, x, y))(start, stop).sum(axis=0)

        first = columns[0] // _COLUMNS
        past_last = (columns[1] + _COLUMNS - 1) // _COLUMNS
        return sum_of_tiles(of_tile, first, past_last, no_sums(x, y), _STRIPES, len(self.start) - 1)

    def _of_run(self, start: Array, stop: Array, x: AxisPoints, y: AxisPoints) -> Array:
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


class Axis(NamedTuple):
    """The columns, or the levels."""

    centre: Array  # [n + 1], ascending
    used: Array  # how many there are


class PlaneBoxes(NamedTuple):
    """The boxes that hold rows, in order of column and level."""

    start: Array  # [columns + 1]
    level: Array  # [c]
    weights: Array  # [c + 1, nodes in x, nodes in y]: W. The last is zero.


@pytree
class Plane:
    """All rows that add to the density."""

    columns: Axis
    levels: Axis
    boxes: PlaneBoxes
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

    def sums(self, x: AxisPoints, y: AxisPoints) -> Float[Array, "ys xs"]:
        """The joint sum at each y and each x."""
        tile = self._window[0]

        def of_tile(offset: Index, is_new: Array) -> Array:
            columns = offset + jnp.arange(tile, dtype=jnp.int32)
            ends = jnp.stack([columns, columns + is_new.astype(jnp.int32)], axis=1)
            return self._of_boxes(columns, take(self.boxes.start, ends), x, y)

        in_reach = self.columns_near(x)
        of_boxes = sum_of_tiles(of_tile, in_reach[0], in_reach[1], no_sums(x, y), tile, len(self.columns.centre))
        return of_boxes + self.loose.sums(in_reach, x, y)

    def columns_near(self, x: AxisPoints) -> Int[Array, " 2"]:
        """The range of those that are in reach."""
        return x.in_reach(self.columns.centre, 0, self.columns.used, self._reach)

    def _of_boxes(self, columns: Int[Array, " c"], runs: Int[Array, "c 2"], x: AxisPoints, y: AxisPoints) -> Array:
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
        return self.plane.sums(AxisPoints.exactly(self.x[None], self.plane.x_h), AxisPoints.exactly(y, self.h))[:, 0]
