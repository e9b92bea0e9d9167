"""From rows as they were given to a band. What is wrong with them sets its flag, since nothing here can raise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._bands.band import Band, assemble
from cops_jax._bands.bandwidths import bin_bandwidths, column_bandwidths
from cops_jax._bands.partitions import Partition
from cops_jax._base import Bool, Float, Int, padded_size, program, resized, sizes, staged
from cops_jax._conformity import Sample
from cops_jax._density import Kernel
from cops_jax._inputs import AnyArray
from cops_jax._level_sets import is_positive, is_weight


class Rows(NamedTuple):
    """The rows as they were given, padded to one of a few sizes."""

    x: Array  # [n, d]
    y: Array  # [n]
    mask: Array | None
    ranked: Array | None
    weight: Array | None
    given: Array  # how many are not padding

    @classmethod
    def padded(cls, x: AnyArray, y: AnyArray, mask: AnyArray, ranked: AnyArray, weight: AnyArray) -> "Rows":
        columns = resized((inputs.as_floats(x), inputs.as_floats(y), mask, ranked, weight), padded_size(len(y)))
        return cls._make([*columns, np.int32(len(y))])

    @property
    def present(self) -> Bool[Array, " n"]:
        """Which rows are neither masked nor padding."""
        given = jnp.arange(len(self.y), dtype=jnp.int32) < self.given
        return given if self.mask is None else given & self.mask


@staged
def fit_rows(
    rows: Rows, partition: Partition, h: AnyArray, x_h: AnyArray, bounds: AnyArray, *, kernel: str | Kernel, score: str
) -> Band:
    """Clean the rows, fill in default bandwidths, and score."""
    sample, counts, bounds, invalid = _clean(rows, partition, h, x_h, bounds, kernel=kernel, smooth=score != "local")
    return assemble(partition, sample, bounds, invalid, score, counts)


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
) -> tuple[Sample, Int[Array, " b"], Float[Array, " 2"], Bool[Array, ""]]:
    n_bins, bins, dimensions = partition.n_bins, partition._bins(rows.x), rows.x.shape[1] + 1
    kept = rows.present & (bins < n_bins) & jnp.isfinite(rows.y) & (rows.y >= bounds[0]) & (rows.y <= bounds[1])
    y, bins = jnp.where(kept, rows.y, 0), jnp.where(kept, bins, n_bins)
    x = jnp.where(kept[:, None], rows.x, 0).astype(y.dtype) if smooth else None
    ranked_in = None if rows.ranked is None else jnp.where(rows.ranked, bins, n_bins)

    if h is None and smooth:
        h = column_bandwidths(y[:, None], kept, dimensions=dimensions).repeat(n_bins)
    elif h is None:
        h = bin_bandwidths(y, bins[None], n_bins)[0]
    if x_h is None and x is not None:
        x_h = column_bandwidths(x, kept, dimensions=dimensions)
    usable = jax.tree.map(inputs.is_usable_width, (h, x_h))
    h, x_h = jax.tree.map(lambda good, widths: jnp.where(good, widths, 1), usable, (h, x_h))

    invalid = (rows.present & (bins == n_bins)).any() | ~jnp.concatenate(jax.tree.leaves(usable)).all()
    invalid |= ~(bounds[0] < bounds[1]) | partition._broken()
    weight = None
    if rows.weight is not None:
        sound, counted = is_weight(rows.weight), (bins if ranked_in is None else ranked_in) < n_bins
        weight = jnp.where(sound & counted, rows.weight, 0)
        invalid |= (rows.present & ~sound).any() | ~is_positive(weight).any()
    sample = Sample(x, y, bins, ranked_in, h, x_h, kernel, weight)
    return sample, sizes(sample.rank_bins, n_bins), bounds, invalid
