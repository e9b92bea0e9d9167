"""How accurate kernel sums are, and so how near two scores must be to count as tied."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cops_jax._base import Float
from cops_jax._density.kernels import GAUSSIAN, Profile


def tolerance(dtype: DTypeLike) -> float:
    """The relative slack of comparisons: half of what we promise, leaving half for the sums."""
    return 5e-10 if jnp.dtype(dtype) == jnp.float64 else 5e-5


def negligible(dtype: DTypeLike) -> float:
    """What a sum may leave out."""
    return tolerance(dtype) / 50


def slack(total: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """How far a row's score may exceed a candidate's kernel sum and still count as a tie."""
    return tolerance(total.dtype) * (jnp.abs(total) + 0.25)


def with_margin(kernel: Profile, value: Array, u: Array, lean: int) -> Array:
    """K(u), moved by its rounding error toward the sign `lean`. Near a zero of K that is large beside K itself."""
    if kernel is GAUSSIAN:
        return value
    alive = jnp.abs(u) <= kernel.reach(jnp.asarray(1e-30, u.dtype))
    return value + jnp.where(alive, lean * tolerance(u.dtype) / 10 * (jnp.abs(kernel(u)) + kernel.bulge(u, 0.25)), 0)
