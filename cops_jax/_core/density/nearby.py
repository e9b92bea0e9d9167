"""Kernel sums over all rows, in which each counts by the nearness of its x to a query's: K((x - X_i) / h_x)."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, Index, SortKey, count, order_by, pytree, take, tile_at
from cops_jax._core.density.kernel_sum import KernelSum
from cops_jax._core.density.profiles import GAUSSIAN, Profile, square_distance
from cops_jax._core.density.sources import PointSources, Tile


@pytree
class SortedRows:
    """All rows that add to the density, in order of y."""

    x: Array  # [d, n]
    y: Array  # [n]
    start: Array  # 0, and the number of rows in use

    @classmethod
    def of(cls, x: Float[Array, "n d"], y: Float[Array, " n"], used: Bool[Array, " n"]) -> tuple["SortedRows", Array]:
        """The sorted rows, and where each came from."""
        order = order_by(SortKey.of_floats(jnp.where(used, y, jnp.inf)))
        start = jnp.pad(count(used)[None], (1, 0))
        return cls(take(x, order).T, take(y, order), start), order

    @property
    def n_used(self) -> Array:
        return self.start[1]


@dataclasses.dataclass(frozen=True, eq=False)
class NearbySources(PointSources):
    """Sorted rows, as seen from one query."""

    x: Array  # [d, n]
    query: Array  # [d]
    x_h: Array  # [d]
    kernel: Profile

    @classmethod
    def around(cls, rows: SortedRows, query: Array, x_h: Array, kernel: Profile) -> "NearbySources":
        return cls(rows.start, rows.y, rows.x, query, x_h, kernel)

    def nearness(self, x: Float[Array, "d m"], lean: int) -> Float[Array, " m"]:
        """The product kernel between the query and these rows: that of y, unless it could be negative."""
        kernel = self.kernel if self.kernel.lowest >= 0 else GAUSSIAN
        return kernel.product(list(x), list(self.query), list(self.x_h), lean)

    def read(self, offset: Index, lean: int) -> Tile:
        nearness = self.nearness(tile_at(self.x, offset, self.tile), lean)
        return Tile(tile_at(self.low, offset, self.tile), factor=nearness)

    def density(self, h: Float[Array, ""]) -> KernelSum:
        """The joint density at the query's x, as a function of y."""
        return KernelSum(self.kernel, (self,), jnp.int32(0), h, len(self.low))

    def marginal(self, lean: int) -> Float[Array, ""]:
        """D, the sum of all rows' nearness, which is the density of x."""
        zero = jnp.zeros(1, self.low.dtype)
        return self.add_up(self.start[0], self.start[1], lambda centre, _: jnp.ones_like(centre), zero, lean)[0]

    def square_distances(self) -> Float[Array, " n"]:
        """To each row's x, in bandwidths; infinite for rows not in use."""
        squares = square_distance(list(self.x), list(self.query), list(self.x_h))
        return jnp.where(jnp.arange(len(self.low), dtype=jnp.int32) < self.start[1], squares, jnp.inf)

    def gap(self, y: Float[Array, ""], h: Float[Array, ""], *, skip_own: bool = False) -> Float[Array, ""]:
        """Bandwidths from (query, y) to the nearest row."""
        squares = self.square_distances() + ((self.low - y) / h) ** 2
        if skip_own:
            squares = jnp.where(squares > 0, squares, jnp.inf)
        return jnp.sqrt(squares.min())
