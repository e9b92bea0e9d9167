"""Where a joint sum is wanted, along one axis."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from cops_jax._base import Float, Index, search_sorted
from cops_jax._core.density.cells import CELL_RADIUS
from cops_jax._core.density.precision import negligible
from cops_jax._core.density.profiles import GAUSSIAN


def reach_of(n_rows: int, dtype: DTypeLike) -> float:
    """Bandwidths beyond which all rows add a negligible amount. A row and a point may each lie off their centre."""
    return math.sqrt(2 * math.log(n_rows / negligible(dtype))) + 2 * CELL_RADIUS


class Points(NamedTuple):
    """The values `at + shift * h`. They ascend, and the work of a sum grows with their span."""

    at: Array  # [p]
    shift: np.ndarray  # [p], within a cell's radius
    h: Array

    @classmethod
    def exactly(cls, at: Float[Array, " p"], h: Float[Array, ""]) -> "Points":
        return cls(at, np.zeros(len(at), at.dtype), h)

    def apart(self, centres: Float[Array, " c"]) -> Float[Array, "p c"]:
        """In bandwidths."""
        return (self.at[:, None] - centres[None]) * (1 / self.h) + self.shift[:, None]

    def kernel(self, centres: Float[Array, " c"], nodes: Float[Array, " j"]) -> Float[Array, "p j c"]:
        """K between each point and the nodes around each centre, which are in bandwidths from it."""
        return GAUSSIAN(self.apart(centres)[:, None] - nodes[None, :, None])

    def in_reach(self, centres: Array, start: Index, stop: Index, reach: float) -> Array:
        """The range of these ascending centres that are within `reach` bandwidths."""
        ends = jnp.stack([self.at[0] - reach * self.h, self.at[-1] + reach * self.h])
        return search_sorted(centres, start, stop, ends, right=[False, True])


def no_sums(x: Points, y: Points) -> Float[Array, "ys xs"]:
    return jnp.zeros((len(y.at), len(x.at)), y.at.dtype)
