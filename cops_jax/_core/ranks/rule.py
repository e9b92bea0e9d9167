"""The rank rule of section 3.2, for a bin of m rows:

p(y) = (1 + the rows that y beats) / (m + 1),      set = {y : p(y) >= alpha}.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Float, Int


class Beaten(NamedTuple):
    """The weight of the rows that a candidate beats."""

    below: Array  # those that score less
    tied: Array


def lowered(alpha: Float[Array, ""]) -> Float[Array, ""]:
    """Alpha less its own rounding error, so that 0.07 * 100 counts as 7. A lower alpha gives a larger set."""
    eps = float(jnp.finfo(alpha.dtype).eps)
    # An alpha computed as 1 - level lies on the coarser lattice of floats near 1, and errs by more.
    subtracted = alpha * (2 / eps) == jnp.floor(alpha * (2 / eps))
    return alpha * (1 - 2 * eps) - subtracted.astype(alpha.dtype) * (eps / 4)


def required_rank(alpha: Float[Array, ""], counts: Int[Array, " b"]) -> Int[Array, " b"]:
    """k = ceil(alpha (m + 1)) - 1: how many of a bin's m rows a member must beat.

    An alpha outside (0, 1) gives 0, which is the whole line.
    """
    k = jnp.ceil(lowered(alpha) * (counts + 1).astype(alpha.dtype)).astype(jnp.int32) - 1
    return jnp.where((alpha > 0) & (alpha < 1), jnp.clip(k, 0, counts), 0)


def p_value(beaten: Beaten, counts: Array, uniform: Array) -> Array:
    """p = (below + U (tied + 1)) / (m + 1), since the candidate ties with itself. U is 1 unless smoothing."""
    dtype = uniform.dtype
    return divide(beaten.below.astype(dtype) + uniform * (beaten.tied + 1).astype(dtype), (counts + 1).astype(dtype))


def divide(top: Array, bottom: Array) -> Array:
    """The nearest float to a quotient. XLA's own can be two floats off, which would put 10 / 100 below 0.1."""
    rough = top / bottom
    # remainder = top - rough * bottom. With each factor split in two halves, all four products are exact.
    rough_head, rough_tail = _halves(rough)
    bottom_head, bottom_tail = _halves(bottom)
    remainder = top - rough_head * bottom_head - rough_head * bottom_tail
    remainder = remainder - rough_tail * bottom_head - rough_tail * bottom_tail
    return rough + remainder / bottom


def _halves(value: Array) -> tuple[Array, Array]:
    limits = jnp.finfo(value.dtype)
    head = lax.reduce_precision(value, limits.nexp, (limits.nmant + 1) // 2 - 1)
    return head, value - head
