"""Silverman's rule of thumb."""

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, Int, kth_smallest, program, scatter, sizes, take


def scales(values: Float[Array, " n"], segment: Int[Array, " n"], n_segments: int) -> Float[Array, " s"]:
    """Each segment's robust spread: min(sd, IQR / 1.349), or the sd if the IQR is 0; else 0."""
    rows, zero = sizes(segment, n_segments), jnp.zeros(n_segments, values.dtype)
    ranks = jnp.stack([rows // 4 + 1, (rows + 1) // 2, rows - rows // 4])
    lower, median, upper = jax.vmap(lambda k: kth_smallest(values, segment, k))(ranks)
    deviation = values - take(median, segment)
    # Dividing by the largest deviation first keeps the squares within range.
    largest = scatter("max", zero, segment, jnp.abs(deviation))
    unit = deviation / take(jnp.where(largest > 0, largest, 1), segment)
    size = jnp.maximum(rows, 1).astype(values.dtype)
    mean, square = (scatter("add", zero, segment, unit**p) / size for p in (1, 2))
    sd = largest * jnp.sqrt(jnp.maximum(square - mean**2, 0))
    return jnp.where(rows > 1, jnp.where(upper > lower, jnp.minimum(sd, (upper - lower) / 1.349), sd), 0)


def _or_small(scale: Array, values: Float[Array, " n"], used: Bool[Array, " n"]) -> Array:
    """A spread that is positive even if the values are constant."""
    size = jnp.max(jnp.abs(values), where=used, initial=0)
    return jnp.where(scale > 0, scale, 1e-3 * jnp.where(size > 0, size, 1))


def bin_bandwidths(y: Float[Array, " n"], bins: Int[Array, "W n"], n_bins: int) -> Float[Array, "W b"]:
    """Silverman's rule in each bin of some partitions of the same rows. A bin with no spread gets the overall one."""
    used = bins[0] < n_bins
    bins = jnp.concatenate([jnp.where(used, jnp.int32(0), n_bins)[None], bins])
    spreads, rows = jax.vmap(lambda own: (scales(y, own, n_bins), sizes(own, n_bins)))(bins)
    return silverman(jnp.where(spreads[1:] > 0, spreads[1:], _or_small(spreads[0, 0], y, used)), rows[1:])


def silverman(scale: Array, rows: Array, dimensions: int = 1) -> Array:
    """Silverman's rule, 0.9 scale n^(-1 / (4 + dimensions))."""
    return 0.9 * scale * jnp.maximum(rows, 1).astype(scale.dtype) ** (-1 / (4 + dimensions))


@program
def column_bandwidths(x: Float[Array, "n d"], used: Bool[Array, " n"], *, dimensions: int) -> Float[Array, " d"]:
    """Silverman's rule for each column of x, as part of a density in `dimensions` dimensions."""

    def spread(column: Array) -> Array:
        return _or_small(scales(column, (~used).astype(jnp.int32), 1)[0], column, used)

    return silverman(jax.vmap(spread, 1)(x), used.sum(), dimensions)
