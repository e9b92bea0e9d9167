"""The rank rule of section 3.2, for a bin of m rows:

p(y) = (1 + the rows that y beats) / (m + 1),      set = {y : p(y) >= alpha}.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import namespace_of
from cops_jax._base.inputs import AnyArray


class Beaten(NamedTuple):
    """The weight of the rows that a candidate beats."""

    below: Array  # those that score less
    tied: Array


def lowered(alpha: AnyArray) -> AnyArray:
    """Alpha less its own rounding error, so that 0.07 * 100 counts as 7. A lower alpha gives a larger set."""
    xp = namespace_of(alpha)
    eps = float(xp.finfo(alpha.dtype).eps)
    # An alpha computed as 1 - level lies on the coarser lattice of floats near 1, and errs by more.
    subtracted = alpha * (2 / eps) == xp.floor(alpha * (2 / eps))
    return alpha * (1 - 2 * eps) - subtracted.astype(alpha.dtype) * (eps / 4)


def required_rank(alpha: AnyArray, counts: AnyArray) -> AnyArray:
    """k = ceil(alpha (m + 1)) - 1: how many of a bin's m rows a member must beat, in NumPy or JAX.

    That is also how many of them a set may leave out. An alpha outside (0, 1) gives 0, which is the whole line.
    """
    xp = namespace_of(alpha, counts)
    alpha = xp.asarray(alpha)
    k = xp.ceil(lowered(alpha) * xp.asarray(counts + 1).astype(alpha.dtype)).astype(xp.int32) - 1
    return xp.where((alpha > 0) & (alpha < 1), xp.clip(k, 0, counts), 0)


def fewest_rows(alpha: AnyArray, rank: AnyArray = 1) -> AnyArray:
    """The least m at which `required_rank` reaches this rank, in NumPy. Below rank 1, a set is the whole line."""
    # ceil(alpha (m + 1)) - 1 >= k   <=>   m > k / alpha - 1
    return np.minimum(rank / lowered(np.asarray(alpha)).astype(np.float64), 2.0**62).astype(np.int64)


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
    """Split a float into two that add up to it, each with half of its digits."""
    limits = jnp.finfo(value.dtype)
    head = lax.reduce_precision(value, limits.nexp, (limits.nmant + 1) // 2 - 1)
    return head, value - head
