"""The rank rule, and the one-way rounding of comparisons between scores."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from cops_jax._loops import when


def required_rank(alpha: Array, rows: Array) -> Array:
    """k = ceil(alpha (m + 1)) - 1: how many of a bin's m rows a member must match or beat.

    Alpha is lowered by its own rounding error first, so that 0.07 * 100 counts as 7.
    An alpha outside (0, 1) gives 0, which is the whole line.
    """
    eps = float(jnp.finfo(alpha.dtype).eps)
    # An alpha computed as 1 - level lies on the coarser lattice of floats near 1, and errs by more.
    subtracted = alpha * (2 / eps) % 1 == 0
    lowered = alpha * (1 - 2 * eps) - jnp.where(subtracted, eps / 4, 0)
    rank = jnp.ceil(lowered * (rows + 1).astype(alpha.dtype)).astype(jnp.int32) - 1
    return jnp.where((alpha > 0) & (alpha < 1), jnp.clip(rank, 0, rows), 0)


def tolerance(dtype: DTypeLike) -> float:
    """The relative slack of comparisons: half of what we promise, leaving half for the sums."""
    return 5e-10 if jnp.dtype(dtype) == jnp.float64 else 5e-5


def slack(total: Array) -> Array:
    """How far a row's score may exceed a candidate's kernel sum and still count as a tie."""
    return tolerance(total.dtype) * (jnp.abs(total) + 0.25)


def mark_isolated(score: Array, gap: Callable[[], Array]) -> Array:
    """Replace Gaussian scores that vanish in the slack by minus the gap to the nearest row.

    The order is kept, and the gap still says how small the score is: at least exp(-gap^2 / 2).
    """
    isolated = score < tolerance(score.dtype) / 2
    return when(isolated, lambda: jnp.where(isolated, -gap(), score), score)


def isolation_radius(score: Array, rows: Array) -> Array:
    """In bandwidths, how far from all `rows` rows a candidate can be and match an isolated score."""
    spread = jnp.sqrt(2 * jnp.log(jnp.maximum(rows, 1).astype(score.dtype)))
    return jnp.hypot(score, spread) * (1 + 16 * float(jnp.finfo(score.dtype).eps))


def p_value(below: Array, tied: Array, rows: Array, uniform: Array) -> Array:
    """The conformal p-value. The candidate ties with itself; `uniform` is 1 unless smoothing."""
    dtype = uniform.dtype
    # The maximum is always `rows`. It stops XLA from multiplying by a shared reciprocal, whose
    # rounding would put 10 / 100 below 0.1.
    size = jnp.maximum(rows, below) + 1
    return (below.astype(dtype) + uniform * (tied + 1).astype(dtype)) / size.astype(dtype)
