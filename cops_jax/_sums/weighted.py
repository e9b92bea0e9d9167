"""Kernel sums over all rows, each weighted by how near its x is to a query."""

import dataclasses

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._kernels import GAUSSIAN, Profile
from cops_jax._loops import take, window
from cops_jax._pytree import pytree
from cops_jax._sums.density import Density
from cops_jax._sums.sources import PointSources


def x_kernel(kernel: Profile) -> Profile:
    """The kernel for each dimension of x: that of y, unless it could give negative weights."""
    return kernel if kernel.lowest >= 0 else GAUSSIAN


@pytree
class Cloud:
    """All rows that add to the density, in order of y."""

    x: Array  # [d, n]
    y: Array  # [n]
    start: Array  # 0, and the number of rows in use

    @classmethod
    def build(cls, x: Array, y: Array, used: Array) -> "Cloud":
        order = lax.sort((jnp.where(used, y, jnp.inf), jnp.arange(len(y), dtype=jnp.int32)), num_keys=1)[1]
        return cls(take(x, order).T, take(y, order), jnp.stack([jnp.int32(0), used.sum(dtype=jnp.int32)]))


@dataclasses.dataclass(frozen=True, eq=False)
class View(PointSources):
    """A cloud as seen from one query."""

    x: Array  # [d, n]
    query: Array  # [d]
    x_h: Array  # [d]
    kernel: Profile

    @classmethod
    def of(cls, cloud: Cloud, query: Array, x_h: Array, kernel: Profile) -> "View":
        return cls(cloud.start, cloud.y, cloud.x, query, x_h, kernel)

    def _offsets(self, x: Array) -> list[Array]:
        return [(column - at) / h for column, at, h in zip(x, self.query, self.x_h, strict=True)]

    def weights(self, x: Array) -> Array:
        """The product kernel between the query and rows x [d, ...]."""
        return x_kernel(self.kernel).product(self._offsets(x))

    def _read(self, offset: Array) -> tuple[Array, None, Array]:
        size = self._chunk()
        return window(self.low, offset, size), None, self.weights(window(self.x, offset, size))

    def density(self, h: Array) -> Density:
        """The joint density at the query's x, as a function of y."""
        return Density(self.kernel, (self,), jnp.int32(0), h)

    def mass(self) -> Array:
        """The sum of the weights."""
        return self.accumulate(self.start[0], self.start[1], lambda centre, _: jnp.ones_like(centre), self.query[0])

    def square_distances(self) -> Array:
        """[n] To each row's x, in bandwidths; infinite for rows not in use."""
        squares = sum(u * u for u in self._offsets(self.x))
        return jnp.where(jnp.arange(len(self.low)) < self.start[1], squares, jnp.inf)

    def gap(self, y: Array, h: Array, *, skip_own: bool = False) -> Array:
        """Bandwidths from (query, y) to the nearest row."""
        squares = self.square_distances() + ((self.low - y) / h) ** 2
        return jnp.sqrt(jnp.min(jnp.where(squares > 0, squares, jnp.inf) if skip_own else squares))
