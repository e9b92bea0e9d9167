"""A fitted band's sets. A query that is not sound gets the whole line."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, each, heavy_program, program, staged, take_rows
from cops_jax._core.bands.band import Band
from cops_jax._core.bands.partitions import Partition
from cops_jax._core.bands.queries import NewRows, binned_queries, queries_for
from cops_jax._core.conformity import LatticeScore, LocalScore, Request, Solved
from cops_jax._core.level_sets import Sets, trusted_sets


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
