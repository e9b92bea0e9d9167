"""A fitted band's sets and p-values. A query that is not sound gets the whole line, and p = 1."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, count, each, heavy_program, program, staged, take, take_rows
from cops_jax._base.inputs import is_usable_width
from cops_jax._core.bands.band import Band
from cops_jax._core.bands.partitions import Partition
from cops_jax._core.conformity import LatticeScore, LocalScore, Queries, Request, Solved
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.ranks import Beaten, Magnitudes, Weights, effective_rows, is_weight, p_value


class NewRows(NamedTuple):
    """The new x as they were given. They become `Queries` as `Rows` become a `Sample`."""

    x: Array  # [q, d]
    weight: Array | None = None  # [q], for a weighted band
    neighbourhood: Array | None = None  # [d]
    key: Array | None = None  # for the centres of neighbourhoods, or for smoothing p-values


def binned_queries(partition: Partition, invalid: Array | bool, new: NewRows) -> Queries:
    """Queries with a bin and a weight that are safe to compute with.

    One with no bin, a bad weight or an invalid band is not `wanted`. It gets bin 0, and later the whole line.
    """
    bins = partition._bins(new.x)
    sound = (bins < partition.n_bins) & jnp.logical_not(invalid)
    weight = None
    if new.weight is not None:
        sound &= is_weight(new.weight)
        weight = jnp.where(sound, new.weight, 1)
    return Queries(jnp.where(sound, bins, 0), sound, weight=weight)


@program
def queries_for(band: Band, new: NewRows) -> Queries:
    """Make new rows safe to compute with, and add what the smooth scores need of x."""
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
    """The queries that weigh so much that their set is the whole line."""

    number: Array
    first: Array  # its row
    bin: Array  # of the first
    effective_rows: Array  # of that bin


@program
def heavy_queries(partition: Partition, weight: Array, ranked_in: Array, new: NewRows, alpha: Array) -> HeavyQueries:
    """Count the queries whose set is the whole line at the smallest alpha, among rows of this weight."""
    queries = binned_queries(partition, False, new)
    weights = Weights.of(Magnitudes.of(weight), ranked_in, partition.n_bins)
    heavy = queries.wanted & (weights.needed(queries.magnitudes(), queries.bin, alpha.min()) <= 0)
    bin = queries.bin[heavy.argmax()]
    effective = effective_rows(weight, ranked_in, partition.n_bins)
    return HeavyQueries(count(heavy), heavy.argmax(), bin, effective[bin])


@staged
def prediction_sets(band: Band, new: NewRows, alpha: Array, *, method: str, max_intervals: int) -> Sets:
    """The set of each new row, for each alpha."""

    def at(alpha: Array) -> Sets:
        queries = queries_for(band, new)
        request = Request(alpha, band.counts, band.bounds, method, max_intervals, new.neighbourhood)
        solved = band._fitted.sets(band._sample, queries, request)
        return _answer(solved, queries.wanted, band.bounds, band.invalid)

    return each(at, alpha) if alpha.ndim else at(alpha)


@program
def _answer(solved: Solved, sound: Bool[Array, " q"], bounds: Array, invalid: Array) -> Sets:
    sets = solved.sets if solved.of_query is None else take_rows(solved.sets, solved.of_query)
    return or_whole_line(sets, sound, bounds, invalid)


@staged
def bin_sets(band: Band, alpha: Float[Array, ""], *, method: str, max_intervals: int) -> Sets:
    """The set of each bin, for the local score without weights."""
    assert isinstance(band._fitted, LocalScore | LatticeScore)
    request = Request(alpha, band.counts, band.bounds, method, max_intervals)
    return band._fitted.sets_of_bins(band._sample, request)


@heavy_program
def look_up(of_bins: Sets, partition: Partition, x: Float[Array, "q d"], bounds: Array, invalid: Array) -> Sets:
    """The set of each x, among those of the bins."""
    queries = binned_queries(partition, invalid, NewRows(x))
    return _answer(Solved(of_bins, queries.bin), queries.wanted, bounds, invalid)


def or_whole_line(sets: Sets, sound: Bool[Array, " q"], bounds: Array, invalid: Array) -> Sets:
    """Each sound query's set, and for any other the whole line: within the bounds, unless they too are in doubt."""
    first_slot = np.arange(sets.lower.shape[1])[None] == 0
    line_lower = jnp.where(first_slot, jnp.where(invalid, -jnp.inf, bounds[0]), jnp.inf)
    line_upper = jnp.where(first_slot, jnp.where(invalid, jnp.inf, bounds[1]), -jnp.inf)
    lower = jnp.where(sound[:, None], sets.lower, line_lower)
    upper = jnp.where(sound[:, None], sets.upper, line_upper)
    return trusted_sets(lower, upper, sets.merged & sound)


class SortedRanks(NamedTuple):
    """The ranked rows and their weights, ready for any candidate to be ranked against them."""

    rows: Any  # in the order that the score needs
    weights: Weights | None


@heavy_program
def sorted_ranks(band: Band) -> SortedRanks:
    sample = band._sample
    weights = None if sample.weight is None else sample.weights()
    return SortedRanks(band._fitted.in_order(sample, None if weights is None else weights.rows), weights)


@heavy_program
def pair_p_values(band: Band, ranks: SortedRanks, new: NewRows, y: Float[Array, "q 1"]) -> Float[Array, " q"]:
    """The p-value of each new row's own candidate, smoothed if there is a key."""
    return _p_values(band, ranks, new, y)[:, 0]


@heavy_program
def grid_p_values(band: Band, ranks: SortedRanks, new: NewRows, y: Float[Array, " G"]) -> Float[Array, "q G"]:
    """The p-value of each candidate for each new row."""
    if not len(y):
        return jnp.zeros((len(new.x), 0), y.dtype)
    return _p_values(band, ranks, new, y[None])


def _p_values(band: Band, ranks: SortedRanks, new: NewRows, y: Float[Array, "#q G"]) -> Float[Array, "q G"]:
    queries = queries_for(band, new)
    beaten = band._fitted.beaten(band._sample, ranks.rows, queries, jnp.where(jnp.isfinite(y), y, 0))
    p = ranks_as_p_values(beaten, band.counts, ranks.weights, queries, new.key, y.dtype)
    return or_one(p, y, queries.wanted, band.bounds, band.invalid)


def ranks_as_p_values(
    beaten: Beaten, counts: Array, weights: Weights | None, queries: Queries, key: Array | None, dtype: np.dtype
) -> Float[Array, "q G"]:
    """Turn the weight that candidates beat into p-values. With a key, ties are broken at random."""
    uniform = jnp.ones((), dtype) if key is None else 1 - jax.random.uniform(key, beaten.below.shape, dtype)
    if weights is None:
        return p_value(beaten, take(counts, queries.bin)[:, None], uniform)
    return weights.p_value(beaten, queries.magnitudes(), queries.bin, uniform)


def or_one(p: Float[Array, "q G"], y: Array, sound: Bool[Array, " q"], bounds: Array, invalid: Array) -> Array:
    """The p-values of sound queries and finite y, and 1 for any other. Outside the bounds they are 0."""
    out_of_bounds = ((y < bounds[0]) | (y > bounds[1])) & jnp.isfinite(y) & ~invalid
    return jnp.where(out_of_bounds, 0, jnp.where(sound[:, None] & jnp.isfinite(y), p, 1))
