"""Silverman's rule of thumb: h = 0.9 min(sd, IQR / 1.349) n^(-1 / (4 + d))."""

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, Int, constant, differentiable_program, kth_smallest, scatter, sizes, take


def _scales(values: Float[Array, " n"], bins: Int[Array, " n"], n_bins: int) -> Float[Array, " b"]:
    """Each bin's min(sd, IQR / 1.349), or its sd if the IQR is 0. A bin of one row has the scale 0."""
    counts = sizes(bins, n_bins)
    quartile_ranks = jnp.stack([counts // 4 + 1, (counts + 1) // 2, counts - counts // 4])
    lower, median, upper = jax.vmap(lambda k: kth_smallest(values, bins, k))(quartile_ranks)
    sd = _standard_deviations(values - take(median, bins), bins, counts)
    robust = jnp.where(upper > lower, jnp.minimum(sd, (upper - lower) / 1.349), sd)
    return jnp.where(counts > 1, robust, 0)


def _standard_deviations(deviation: Float[Array, " n"], bins: Int[Array, " n"], counts: Int[Array, " b"]) -> Array:
    zero = jnp.zeros(len(counts), deviation.dtype)
    n_rows = jnp.maximum(counts, 1).astype(deviation.dtype)
    # Dividing by the largest deviation first keeps the squares within range.
    largest = scatter("max", zero, bins, jnp.abs(constant(deviation)))
    scaled = deviation / take(jnp.where(largest > 0, largest, 1), bins)
    mean = scatter("add", zero, bins, scaled) / n_rows
    mean_square = scatter("add", zero, bins, scaled**2) / n_rows
    variance = mean_square - mean**2
    return jnp.where(
        variance > 0, largest * jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0
    )  # Its slope at 0 is inf.


def _or_small(scale: Array, values: Float[Array, " n"], used: Bool[Array, " n"]) -> Array:
    """A scale that is positive even if the values are constant."""
    size = jnp.max(jnp.abs(values), where=used, initial=0)
    return jnp.where(scale > 0, scale, 1e-3 * jnp.where(size > 0, size, 1))


def _silverman(scale: Array, counts: Array, dimensions: int = 1) -> Array:
    return 0.9 * scale * jnp.maximum(counts, 1).astype(scale.dtype) ** (-1 / (4 + dimensions))


def bin_bandwidths(y: Float[Array, " n"], bins: Int[Array, "W n"], n_bins: int) -> Float[Array, "W b"]:
    """The rule in each bin of some partitions of the same rows. A bin with no scale gets the overall one."""
    used = bins[0] < n_bins
    one_bin = jnp.where(used, jnp.int32(0), n_bins)
    scales = jax.vmap(_scales, (None, 0, None))(y, jnp.concatenate([one_bin[None], bins]), n_bins)
    counts = jax.vmap(sizes, (0, None))(bins, n_bins)
    overall = _or_small(scales[0, 0], y, used)
    return _silverman(jnp.where(scales[1:] > 0, scales[1:], overall), counts)


@differentiable_program
def column_bandwidths(x: Float[Array, "n d"], used: Bool[Array, " n"], *, dimensions: int) -> Float[Array, " d"]:
    """The rule for each column of x, as part of a density in `dimensions` dimensions."""

    def scale(column: Array) -> Array:
        return _or_small(_scales(column, (~used).astype(jnp.int32), 1)[0], column, used)

    return _silverman(jax.vmap(scale, 1)(x), used.sum(), dimensions)
