"""Bandwidths from formulas, for those who will not split their sample."""

import functools
import math

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._inputs import ArrayLike
from cops_jax._loops import take
from cops_jax._segments import kth_smallest, scatter, sizes


def scales(values: Array, segment: Array, n_segments: int) -> Array:
    """Each segment's robust spread: min(sd, IQR / 1.349), or the sd if the IQR is 0; else 0."""
    rows = sizes(segment, n_segments)
    ranks = jnp.stack([rows // 4 + 1, (rows + 1) // 2, rows - rows // 4])
    lower, median, upper = jax.vmap(lambda k: kth_smallest(values, segment, k))(ranks)
    deviation = values - take(median, segment)
    # Dividing by the largest deviation first keeps the squares within range.
    largest = scatter("max", 0, segment, jnp.abs(deviation), n_segments)
    unit = deviation / take(jnp.where(largest > 0, largest, 1), segment)
    size = jnp.maximum(rows, 1).astype(values.dtype)
    mean, square = (scatter("add", 0, segment, unit**p, n_segments) / size for p in (1, 2))
    sd = largest * jnp.sqrt(jnp.maximum(square - mean**2, 0))
    return jnp.where(rows > 1, jnp.where(upper > lower, jnp.minimum(sd, (upper - lower) / 1.349), sd), 0)


def overall_scale(values: Array, used: Array) -> Array:
    """The spread of the used values. It is positive even if they are constant."""
    scale = scales(values, (~used).astype(jnp.int32), 1)[0]
    size = jnp.max(jnp.abs(values), where=used, initial=0)
    return jnp.where(scale > 0, scale, 1e-3 * jnp.where(size > 0, size, 1))


def bin_scales(y: Array, segment: Array, n_bins: int) -> Array:
    """Each bin's spread of y, or the overall one for a bin that has none."""
    own = scales(y, segment, n_bins)
    return jnp.where(own > 0, own, overall_scale(y, segment < n_bins))


def silverman(scale: Array, rows: Array, dimensions: int = 1) -> Array:
    """Silverman's rule, 0.9 scale n^(-1 / (4 + dimensions))."""
    return 0.9 * scale * jnp.maximum(rows, 1).astype(scale.dtype) ** (-1 / (4 + dimensions))


@functools.partial(jax.jit, static_argnames="dimensions")
def column_bandwidths(x: Array, used: Array, dimensions: int) -> Array:
    """Silverman's rule for each column of x, as part of a density in `dimensions` dimensions."""
    return silverman(jax.vmap(overall_scale, (1, None))(x, used), used.sum(), dimensions)


def rule_of_thumb(values: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
    """Silverman's bandwidth for a vector [n], or one for each column of a matrix [n, d].

    It is 0.9 min(sd, IQR / 1.349) n^(-1 / (4 + d)), and stays positive for constant values.
    Taken from the rows that are then fitted, it makes the guarantee approximate.

    >>> round(float(rule_of_thumb([1.0, 2.0, 3.0, 4.0, 5.0])), 2)
    0.92
    """
    array = inputs.as_array("values", values)
    matrix = inputs.as_matrix("values", array)
    if not len(matrix):
        raise ValueError(f"values has shape {array.shape}. Give at least one row.")
    mask = inputs.as_mask("mask", mask, len(matrix))
    inputs.check_finite("values", matrix, mask)
    dtype = inputs.float_dtype(matrix)
    inputs.check_precision("values", matrix, dtype, inputs.spread(matrix, mask) / 10, mask)
    used = jnp.ones(len(matrix), bool) if mask is None else mask
    found = column_bandwidths(matrix.astype(dtype), used, matrix.shape[1])
    return found if array.ndim == 2 else found[0]


def theorem_rates(n: int, dimensions: int = 1, smoothness: float = 2.0) -> tuple[float, float]:
    """The orders (w, h) of bin width and bandwidth at which the band converges fastest.

    They are w = r_n = (log n / n)^(beta / (beta (d + 2) + 1)) and h = r_n^(1 / beta), where beta is
    the smoothness of p(y | x) in y. The theorem gives no constants: multiply w by a length in x
    and h by one in y. Smoothness above 2 needs the kernel "gaussian4".

    >>> [round(rate, 3) for rate in theorem_rates(1000)]
    [0.241, 0.491]
    """
    n, dimensions = inputs.as_count("n", n), inputs.as_count("dimensions", dimensions)
    if n < 2 or not 0 < smoothness < math.inf:
        raise ValueError(f"n must be at least 2 and smoothness positive; got {n} and {smoothness}.")
    rate = (math.log(n) / n) ** (smoothness / (smoothness * (dimensions + 2) + 1))
    return rate, rate ** (1 / smoothness)
