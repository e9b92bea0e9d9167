"""How accurate kernel sums are, and so how near two scores must be to count as tied."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cops_jax._base import Float
from cops_jax._core.density.profiles import GAUSSIAN, Profile


def tolerance(dtype: DTypeLike) -> float:
    """The relative slack of comparisons: half of what we promise, leaving half for the sums."""
    return 5e-10 if jnp.dtype(dtype) == jnp.float64 else 5e-5


def negligible(dtype: DTypeLike) -> float:
    """What a sum may leave out."""
    return tolerance(dtype) / 50


def slack(height: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """How far a row's score may exceed the height S(y) at a candidate and still count as a tie."""
    # A sum is off by a share of itself, and by a little more since it leaves out far rows and loses K(0) = 1.
    return tolerance(height.dtype) * (jnp.abs(height) + 0.25)


def with_margin(kernel: Profile, value: Array, u: Array, lean: int) -> Array:
    """K(u), moved by its rounding error toward the sign `lean`. Near a zero of K that is large beside K itself."""
    if kernel is GAUSSIAN:
        return value
    alive = jnp.abs(u) <= kernel.reach(jnp.asarray(1e-30, u.dtype))
    size_nearby = jnp.abs(kernel(u)) + kernel.bulge(u, 0.25)
    return value + jnp.where(alive, lean * tolerance(u.dtype) / 10 * size_nearby, 0)
