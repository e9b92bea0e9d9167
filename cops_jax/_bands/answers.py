"""A fitted band's sets and p-values. A query that is not sound gets the whole line, and p = 1."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._bands.band import Band
from cops_jax._base import Float, Int, each, heavy_program, program, staged, take
from cops_jax._conformity import Queries, Request
from cops_jax._level_sets import Sets, p_value, required_rank, trusted_sets


def _locate(band: Band, x: Float[Array, "q d"]) -> Queries:
    """Queries that are safe to compute with. Those that are not wanted get the whole line."""
    bins = band.partition._bins(x)
    known = (bins < band.partition.n_bins) & ~band.invalid
    safe = None if band.score == "local" else jnp.where(known[:, None], x, 0).astype(band.bounds.dtype)
    return Queries(jnp.where(known, bins, 0), known, safe)


@staged
def prediction_sets(band: Band, x: Array, alpha: Array, *, method: str, max_intervals: int) -> Sets:
    def at(level: Array) -> Sets:
        queries, request = _ask(band, x, level, method=method, max_intervals=max_intervals)
        return _answer(*band._fitted.sets(band._sample, queries, request), queries.wanted, band.bounds, band.invalid)

    return each(at, alpha) if alpha.ndim else at(alpha)


@program
def _ask(band: Band, x: Array, alpha: Array, *, method: str, max_intervals: int) -> tuple[Queries, Request]:
    return _locate(band, x), Request(required_rank(alpha, band.counts), band.bounds, method, max_intervals)


@program
def _answer(sets: Sets, which: Int[Array, " q"] | None, known: Array, bounds: Array, invalid: Array) -> Sets:
    lower, upper, merged = jax.tree.leaves(sets) if which is None else (take(a, which) for a in jax.tree.leaves(sets))
    first = np.arange(lower.shape[1])[None] == 0
    lower = jnp.where(known[:, None], lower, jnp.where(first, jnp.where(invalid, -jnp.inf, bounds[0]), jnp.inf))
    upper = jnp.where(known[:, None], upper, jnp.where(first, jnp.where(invalid, jnp.inf, bounds[1]), -jnp.inf))
    return trusted_sets(lower, upper, merged & known)


@heavy_program
def pair_p_values(band: Band, x: Float[Array, "q d"], y: Float[Array, "q 1"], key: Array | None) -> Float[Array, " q"]:
    return _rank(band, x, y, jnp.ones((), y.dtype) if key is None else 1 - jax.random.uniform(key, y.shape, y.dtype))[
        :, 0
    ]


@heavy_program
def grid_p_values(band: Band, x: Float[Array, "q d"], y: Float[Array, " G"]) -> Float[Array, "q G"]:
    return _rank(band, x, y[None], jnp.ones((), y.dtype)) if len(y) else jnp.zeros((len(x), 0), y.dtype)


def _rank(band: Band, x: Float[Array, "q d"], y: Float[Array, "#q G"], uniform: Array) -> Float[Array, "q G"]:
    queries, finite = _locate(band, x), jnp.isfinite(y)
    below, tied = band._fitted.ranks(band._sample, queries, jnp.where(finite, y, 0))
    p = p_value(below, tied, take(band.counts, queries.bin)[:, None], uniform)
    outside = ((y < band.bounds[0]) | (y > band.bounds[1])) & finite & ~band.invalid
    return jnp.where(outside, 0, jnp.where(queries.wanted[:, None] & finite, p, 1))
