"""The rank rule: p(y) = (own weight + weight of the rows that y matches or beats) / (own weight + all weight)."""

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Float, Int


def lowered(alpha: Float[Array, ""]) -> Float[Array, ""]:
    """Alpha less its own rounding error, so that 0.07 * 100 counts as 7."""
    eps = float(jnp.finfo(alpha.dtype).eps)
    # An alpha computed as 1 - level lies on the coarser lattice of floats near 1, and errs by more.
    subtracted = alpha * (2 / eps) == jnp.floor(alpha * (2 / eps))
    return alpha * (1 - 2 * eps) - subtracted.astype(alpha.dtype) * (eps / 4)


def required_rank(alpha: Float[Array, ""], rows: Int[Array, " b"]) -> Int[Array, " b"]:
    """k = ceil(alpha (m + 1)) - 1: how many of a bin's m rows a member must match or beat.

    An alpha outside (0, 1) gives 0, which is the whole line.
    """
    rank = jnp.ceil(lowered(alpha) * (rows + 1).astype(alpha.dtype)).astype(jnp.int32) - 1
    return jnp.where((alpha > 0) & (alpha < 1), jnp.clip(rank, 0, rows), 0)


def p_value(below: Array, tied: Array, rows: Array, uniform: Array) -> Array:
    """The conformal p-value. The candidate ties with itself; `uniform` is 1 unless smoothing."""
    dtype = uniform.dtype
    return divide(below.astype(dtype) + uniform * (tied + 1).astype(dtype), (rows + 1).astype(dtype))


def divide(top: Array, bottom: Array) -> Array:
    """The nearest float to a quotient. XLA's own can be two floats off, which would put 10 / 100 below 0.1."""
    bits = jnp.finfo(top.dtype)
    rough = top / bottom
    # Products of halves are exact, and so the remainder is.
    q, b = (lax.reduce_precision(value, bits.nexp, (bits.nmant + 1) // 2 - 1) for value in (rough, bottom))
    remainder = top - q * b - q * (bottom - b) - (rough - q) * b - (rough - q) * (bottom - b)
    return rough + remainder / bottom
