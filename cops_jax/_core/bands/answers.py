"""A fitted band's sets and p-values. A query that is not sound gets the whole line, and p = 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, count, each, heavy_program, program, staged, take, take_rows
from cops_jax._base.inputs import is_usable_width
from cops_jax._core.bands.band import Band
from cops_jax._core.bands.partitions import Partition
from cops_jax._core.conformity import Queries, Request, Solved
from cops_jax._core.level_sets import Sets, trusted_sets
from cops_jax._core.ranks import Magnitudes, Weights, effective_rows, is_weight, p_value, required_rank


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


def _queries(band: Band, new: NewRows) -> Queries:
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


@staged
def prediction_sets(band: Band, new: NewRows, alpha: Array, *, method: str, max_intervals: int) -> Sets:
    """The set of each new row, for each alpha."""

    def at(alpha: Array) -> Sets:
        queries, request = _ask(band, new, alpha, method=method, max_intervals=max_intervals)
        solved = band._fitted.sets(band._sample, queries, request)
        return _answer(solved, queries.wanted, band.bounds, band.invalid)

    return each(at, alpha) if alpha.ndim else at(alpha)


@program
def _ask(band: Band, new: NewRows, alpha: Array, *, method: str, max_intervals: int) -> tuple[Queries, Request]:
    request = Request(alpha, required_rank(alpha, band.counts), band.bounds, method, max_intervals, new.neighbourhood)
    return _queries(band, new), request


@program
def _answer(solved: Solved, sound: Bool[Array, " q"], bounds: Array, invalid: Array) -> Sets:
    sets = solved.sets if solved.of_query is None else take_rows(solved.sets, solved.of_query)
    return or_whole_line(sets, sound, bounds, invalid)


def or_whole_line(sets: Sets, sound: Bool[Array, " q"], bounds: Array, invalid: Array) -> Sets:
    """Each sound query's set, and for any other the whole line: within the bounds, unless they too are in doubt."""
    first_slot = np.arange(sets.lower.shape[1])[None] == 0
    line_lower = jnp.where(first_slot, jnp.where(invalid, -jnp.inf, bounds[0]), jnp.inf)
    line_upper = jnp.where(first_slot, jnp.where(invalid, jnp.inf, bounds[1]), -jnp.inf)
    lower = jnp.where(sound[:, None], sets.lower, line_lower)
    upper = jnp.where(sound[:, None], sets.upper, line_upper)
    return trusted_sets(lower, upper, sets.merged & sound)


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


@heavy_program
def pair_p_values(band: Band, new: NewRows, y: Float[Array, "q 1"]) -> Float[Array, " q"]:
    """The p-value of each new row's own candidate, smoothed if there is a key."""
    uniform = jnp.ones((), y.dtype) if new.key is None else 1 - jax.random.uniform(new.key, y.shape, y.dtype)
    return _p_values(band, new, y, uniform)[:, 0]


@heavy_program
def grid_p_values(band: Band, new: NewRows, y: Float[Array, " G"]) -> Float[Array, "q G"]:
    """The p-value of each candidate for each new row."""
    if not len(y):
        return jnp.zeros((len(new.x), 0), y.dtype)
    return _p_values(band, new, y[None], jnp.ones((), y.dtype))


def _p_values(band: Band, new: NewRows, y: Float[Array, "#q G"], uniform: Array) -> Float[Array, "q G"]:
    sample = band._sample
    queries = _queries(band, new)
    finite = jnp.isfinite(y)
    candidates = jnp.where(finite, y, 0)
    if sample.weight is None:
        beaten = band._fitted.beaten(sample, queries, candidates, None)
        p = p_value(beaten, take(band.counts, queries.bin)[:, None], uniform)
    else:
        weights = sample.weights()
        beaten = band._fitted.beaten(sample, queries, candidates, weights.rows)
        p = weights.p_value(beaten, queries.magnitudes(), queries.bin, uniform)
    out_of_bounds = ((y < band.bounds[0]) | (y > band.bounds[1])) & finite & ~band.invalid
    return jnp.where(out_of_bounds, 0, jnp.where(queries.wanted[:, None] & finite, p, 1))
