"""A fitted band's sets and p-values. A query that is not sound gets the whole line, and p = 1."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._bands.band import Band
from cops_jax._base import Float, Int, count, each, heavy_program, program, staged, take
from cops_jax._conformity import Queries, Request
from cops_jax._inputs import is_usable_width
from cops_jax._level_sets import Magnitudes, Sets, effective_rows, is_weight, p_value, required_rank, trusted_sets


class Question(NamedTuple):
    """Queries as they were given."""

    x: Array  # [q, d]
    weight: Array | None = None  # [q], for a weighted band
    neighbourhood: Array | None = None  # [d]
    key: Array | None = None  # for the centres of neighbourhoods, or for smoothing p-values


def _locate(band: Band, question: Question) -> Queries:
    """Queries that are safe to compute with. Those that are not wanted get the whole line."""
    x, weight, width, key = question
    bins, dtype = band.partition._bins(x), band.bounds.dtype
    known = (bins < band.partition.n_bins) & ~band.invalid
    if weight is not None:
        known &= is_weight(weight)
        weight = jnp.where(known, weight, 1)
    safe, centre = jnp.where(known[:, None], x, 0).astype(dtype), None
    if width is not None and key is not None:
        known &= is_usable_width(width).all()
        centre = safe + width[None] * jax.random.normal(key, x.shape, dtype)
        weight = jnp.ones(len(x), dtype) if weight is None else weight
    return Queries(jnp.where(known, bins, 0), known, None if band.score == "local" else safe, weight, centre)


@staged
def prediction_sets(band: Band, question: Question, alpha: Array, *, method: str, max_intervals: int) -> Sets:
    """The set of each query, for each alpha."""

    def at(level: Array) -> Sets:
        queries, request = _ask(band, question, level, method=method, max_intervals=max_intervals)
        return _answer(*band._fitted.sets(band._sample, queries, request), queries.wanted, band.bounds, band.invalid)

    return each(at, alpha) if alpha.ndim else at(alpha)


@program
def _ask(band: Band, question: Question, alpha: Array, *, method: str, max_intervals: int) -> tuple[Queries, Request]:
    needed = required_rank(alpha, band.counts)
    return _locate(band, question), Request(needed, band.bounds, method, max_intervals, alpha, question.neighbourhood)


@program
def _answer(sets: Sets, which: Int[Array, " q"] | None, known: Array, bounds: Array, invalid: Array) -> Sets:
    lower, upper, merged = jax.tree.leaves(sets) if which is None else (take(a, which) for a in jax.tree.leaves(sets))
    first = np.arange(lower.shape[1])[None] == 0
    lower = jnp.where(known[:, None], lower, jnp.where(first, jnp.where(invalid, -jnp.inf, bounds[0]), jnp.inf))
    upper = jnp.where(known[:, None], upper, jnp.where(first, jnp.where(invalid, jnp.inf, bounds[1]), -jnp.inf))
    return trusted_sets(lower, upper, merged & known)


@program
def too_heavy(band: Band, question: Question, alpha: Array) -> tuple[Array, Array, Array, Array]:
    """How many queries weigh so much that their set is the whole line; and the first one's row, bin and bin's size."""
    sample, queries = band._sample, _locate(band, question)
    assert sample.weight is not None
    heavy = queries.wanted & (sample.weights().needed(Magnitudes.of(queries.weight), queries.bin, alpha.min()) <= 0)
    own = queries.bin[heavy.argmax()]
    return count(heavy), heavy.argmax(), own, effective_rows(sample.weight, sample.rank_bins, sample.n_bins)[own]


@heavy_program
def pair_p_values(band: Band, question: Question, y: Float[Array, "q 1"]) -> Float[Array, " q"]:
    """The p-value of each query's own candidate, smoothed if there is a key."""
    uniform = jnp.ones((), y.dtype) if question.key is None else 1 - jax.random.uniform(question.key, y.shape, y.dtype)
    return _rank(band, question, y, uniform)[:, 0]


@heavy_program
def grid_p_values(band: Band, question: Question, y: Float[Array, " G"]) -> Float[Array, "q G"]:
    """The p-value of each candidate for each query."""
    return _rank(band, question, y[None], jnp.ones((), y.dtype)) if len(y) else jnp.zeros((len(question.x), 0), y.dtype)


def _rank(band: Band, question: Question, y: Float[Array, "#q G"], uniform: Array) -> Float[Array, "q G"]:
    sample, queries, finite = band._sample, _locate(band, question), jnp.isfinite(y)
    weights = None if sample.weight is None else sample.weights()
    below, tied = band._fitted.ranks(
        sample, queries, jnp.where(finite, y, 0), None if weights is None else weights.rows
    )
    if weights is None:
        p = p_value(below, tied, take(band.counts, queries.bin)[:, None], uniform)
    else:
        p = weights.p_value(below, tied, Magnitudes.of(queries.weight), queries.bin, uniform)
    outside = ((y < band.bounds[0]) | (y > band.bounds[1])) & finite & ~band.invalid
    return jnp.where(outside, 0, jnp.where(queries.wanted[:, None] & finite, p, 1))
