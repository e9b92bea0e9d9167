"""From rows as they were given to a band. What is wrong with them sets its flag, since nothing here can raise."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, any_of, inputs, padded_size, program, resized, sizes, staged
from cops_jax._base.inputs import AnyArray
from cops_jax._core.bands.band import Band, assemble
from cops_jax._core.bands.bandwidths import bin_bandwidths, column_bandwidths
from cops_jax._core.bands.partitions import Partition
from cops_jax._core.conformity import Sample
from cops_jax._core.density import Kernel
from cops_jax._core.ranks import is_positive, is_weight


class Rows(NamedTuple):
    """The rows as they were given, padded to one of a few sizes."""

    x: Array  # [n, d]
    y: Array  # [n]
    mask: Array | None
    ranked: Array | None
    weight: Array | None
    n_given: Array  # how many are not padding

    @classmethod
    def padded(cls, x: AnyArray, y: AnyArray, mask: AnyArray, ranked: AnyArray, weight: AnyArray) -> "Rows":
        columns = resized((inputs.as_floats(x), inputs.as_floats(y), mask, ranked, weight), padded_size(len(y)))
        return cls._make([*columns, np.int32(len(y))])

    @property
    def present(self) -> Bool[Array, " n"]:
        """Which rows are neither masked nor padding."""
        given = jnp.arange(len(self.y), dtype=jnp.int32) < self.n_given
        return given if self.mask is None else given & self.mask


class _Cleaned(NamedTuple):
    sample: Sample
    counts: Array  # [bins]: the ranked rows
    bounds: Array
    invalid: Array


@staged
def fit_rows(
    rows: Rows, partition: Partition, h: AnyArray, x_h: AnyArray, bounds: AnyArray, *, kernel: str | Kernel, score: str
) -> Band:
    """Clean the rows, fill in default bandwidths, and score."""
    cleaned = _clean(rows, partition, h, x_h, bounds, kernel=kernel, smooth=score != "local")
    return assemble(partition, cleaned.sample, cleaned.bounds, cleaned.invalid, score, cleaned.counts)


@program
def _clean(
    rows: Rows,
    partition: Partition,
    h: Float[Array, " b"] | None,
    x_h: Float[Array, " d"] | None,
    bounds: Float[Array, " 2"],
    *,
    kernel: str | Kernel,
    smooth: bool,
) -> _Cleaned:
    """Whatever is not sound is replaced, so that every loop ends, and makes the band invalid."""
    n_bins = partition.n_bins
    bins = partition._bins(rows.x)
    within_bounds = jnp.isfinite(rows.y) & (rows.y >= bounds[0]) & (rows.y <= bounds[1])
    kept = rows.present & (bins < n_bins) & within_bounds
    bins = jnp.where(kept, bins, n_bins)
    y = jnp.where(kept, rows.y, 0)
    x = jnp.where(kept[:, None], rows.x, 0).astype(y.dtype) if smooth else None
    ranked_in = None if rows.ranked is None else jnp.where(rows.ranked, bins, n_bins)
    invalid = any_of(rows.present & (bins == n_bins)) | ~(bounds[0] < bounds[1]) | partition._broken()

    dimensions = rows.x.shape[1] + 1
    if h is None and smooth:
        h = column_bandwidths(y[:, None], kept, dimensions=dimensions).repeat(n_bins)
    elif h is None:
        h = bin_bandwidths(y, bins[None], n_bins)[0]
    invalid |= ~inputs.is_usable_width(h).all()
    h = jnp.where(inputs.is_usable_width(h), h, 1)
    if x is not None:
        x_h = column_bandwidths(x, kept, dimensions=dimensions) if x_h is None else x_h
        invalid |= ~inputs.is_usable_width(x_h).all()
        x_h = jnp.where(inputs.is_usable_width(x_h), x_h, 1)

    weight = None
    if rows.weight is not None:
        is_ranked = (bins if ranked_in is None else ranked_in) < n_bins
        weight = jnp.where(is_weight(rows.weight) & is_ranked, rows.weight, 0)
        invalid |= any_of(rows.present & ~is_weight(rows.weight)) | ~any_of(is_positive(weight))

    sample = Sample(x, y, bins, ranked_in, h, x_h, kernel, weight)
    return _Cleaned(sample, sizes(sample.rank_bins, n_bins), bounds, invalid)
