"""New rows, made safe to compute with."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import count, program
from cops_jax._base.inputs import is_usable_width
from cops_jax._core.bands.band import Band
from cops_jax._core.bands.partitions import Partition
from cops_jax._core.conformity import Queries
from cops_jax._core.ranks import Magnitudes, Weights, effective_rows, is_weight


class NewRows(NamedTuple):
    """The new x as they were given. They become `Queries` as `Rows` become a `Sample`."""

    x: Array  # [q, d]
    weight: Array | None = None  # [q], for a weighted band
    neighbourhood: Array | None = None  # [d]
    key: Array | None = None  # for the centres of neighbourhoods, or for smoothing p-values


def binned_queries(partition: Partition, invalid: Array | bool, new: NewRows) -> Queries:
    """Queries with a bin and a weight that are safe to compute with. Those that are not wanted get the whole line."""
    bins = partition._bins(new.x)
    sound = (bins < partition.n_bins) & jnp.logical_not(invalid)
    weight = None
    if new.weight is not None:
        sound &= is_weight(new.weight)
        weight = jnp.where(sound, new.weight, 1)
    return Queries(jnp.where(sound, bins, 0), sound, weight=weight)


@program
def queries_for(band: Band, new: NewRows) -> Queries:
    """The same, with what the smooth scores need of x."""
    queries = binned_queries(band.partition, band.invalid, new)
    if band.score == "local":
        return queries
    dtype = band.bounds.dtype
    x = jnp.where(queries.wanted[:, None], new.x, 0).astype(dtype)
    if new.neighbourhood is None or new.key is None:
        return queries._replace(x=x)
    return queries._replace(
        x=x,
        wanted=queries.wanted & is_usable_width(new.neighbourhood).all(),
        weight=jnp.ones(len(x), dtype) if queries.weight is None else queries.weight,
        centre=x + new.neighbourhood[None] * jax.random.normal(new.key, x.shape, dtype),
    )


class HeavyQueries(NamedTuple):
    """Those that weigh so much that their set is the whole line."""

    number: Array
    first: Array  # its row
    bin: Array  # of the first
    effective_rows: Array  # of that bin


@program
def heavy_queries(partition: Partition, weight: Array, ranked_in: Array, new: NewRows, alpha: Array) -> HeavyQueries:
    """Among rows of this weight, at the smallest alpha."""
    queries = binned_queries(partition, False, new)
    weights = Weights.of(Magnitudes.of(weight), ranked_in, partition.n_bins)
    heavy = queries.wanted & (weights.needed(queries.magnitudes(), queries.bin, alpha.min()) <= 0)
    bin = queries.bin[heavy.argmax()]
    effective = effective_rows(weight, ranked_in, partition.n_bins)
    return HeavyQueries(count(heavy), heavy.argmax(), bin, effective[bin])
