"""The joint kernel sum of a sample, at any x."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, current_plan, map_tiles, scatter, take
from cops_jax._core.conformity.interface import Queries, Sample
from cops_jax._core.density import (
    GAUSSIAN,
    KernelSum,
    NearbySources,
    Plane,
    PlaneSum,
    Profile,
    SortedRows,
    plane_of,
    points_per_step,
)


class JointDensity(NamedTuple):
    """S(x, y), the sum over all rows of K((x - X_i) / h_x) K((y - Y_i) / h)."""

    sample: Sample
    rows: SortedRows
    plane: Plane | None = None  # Without one, a sum visits every row in reach.

    def around(self, x: Array | None) -> NearbySources:
        """The rows, as seen from this x."""
        assert x is not None
        assert self.sample.x_h is not None
        return NearbySources.around(self.rows, x, self.sample.x_h, self.sample.kernel)

    def at(self, query: Queries) -> KernelSum:
        """S(y) at one query's x."""
        sources = self.around(query.x)
        h = take(self.sample.h, query.bin)
        if self.plane is None:
            return sources.density(h)
        return PlaneSum(GAUSSIAN, (sources,), jnp.int32(0), h, len(self.rows.y), self.plane, sources.query[0])

    def x_of(self, rows: Int[Array, " m"]) -> Float[Array, "d m"]:
        return take(self.sample.x, rows).T

    def per_step(self, points: int) -> int:
        """How many sums at so many points one step can take."""
        if self.plane is not None:
            return self.plane.per_step()
        return points_per_step((self.around(self.rows.x[:, 0]),), current_plan().pairs // points)

    def limited(self, tile: int) -> int:
        """A tile that is small enough for each of its queries to hold one number per row."""
        numbers = max(current_plan().pairs, 2**24)
        return min(max(numbers // len(self.sample.y), 8), tile)


def at_each_row(
    sample: Sample, compute: Callable[[NearbySources, Array, Array], Array], *, holds_all_rows: bool = False
) -> tuple[SortedRows, Array]:
    """The sorted rows, and `compute(sources, h, y)` at each row that is in use."""
    assert sample.x is not None
    rows, order = SortedRows.of(sample.x, sample.y, sample.bin < sample.n_bins)
    joint = JointDensity(sample, rows)

    def at(x: Array, y: Array, bin: Array) -> Array:
        return compute(joint.around(x), take(sample.h, bin), y)

    # Rows in order of y visit much the same sources, which keeps a tile's loop short.
    tile = joint.limited(joint.per_step(1)) if holds_all_rows else joint.per_step(1)
    found = map_tiles(jax.vmap(at), rows.x.T, rows.y, take(sample.bin, order), tile=tile, used=rows.n_used)
    return rows, scatter("set", jnp.zeros_like(found), order, found)


def is_linear(columns: int, kernel: Profile) -> bool:
    """Whether the smooth scores take time linear in the rows."""
    return columns == 1 and kernel is GAUSSIAN


def needs_plane(sample: Sample) -> bool:
    assert sample.x is not None
    return is_linear(sample.x.shape[1], sample.kernel) and len(sample.y) > current_plan().paired_rows


class OnPlane(NamedTuple):
    """A sample of one covariate, in order of y."""

    rows: SortedRows
    order: Array  # [n]: where each row came from
    h: Array  # [n]
    plane: Plane
    sums: Array  # [n]: S at each row, itself included

    @classmethod
    def of(cls, sample: Sample) -> "OnPlane":
        assert sample.x is not None
        assert sample.x_h is not None
        rows, order = SortedRows.of(sample.x, sample.y, sample.bin < sample.n_bins)
        h = take(sample.h, take(sample.bin, order))
        return cls(rows, order, h, *plane_of(rows, h, sample.x_h[0]))

    def as_given(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """In the order of the sample."""
        return scatter("set", jnp.zeros_like(values), self.order, values)
