"""The exact sets of the local Gaussian score, with their true derivatives in y, the bandwidths and the bounds.

The sets are flat in x, alpha and the weights, but for steps. So their derivatives in those are 0.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Float, constant, differentiable_program, each, scatter, take, with_derivative
from cops_jax._core.bands.answers import NewRows, binned_queries, prediction_sets
from cops_jax._core.bands.band import Band
from cops_jax._core.conformity import LatticeScore, LocalScore, end_tangents
from cops_jax._core.density import GAUSSIAN
from cops_jax._core.level_sets import Sets, both_ends, with_bounds_moving
from cops_jax._core.ranks import required_rank


def has_derivative(band: Band, method: str) -> bool:
    return band.score == "local" and band._sample.kernel is GAUSSIAN and method == "exact"


def _rule(sets: Sets, arguments: tuple[Any, ...], tangents: tuple[Any, ...]) -> Sets:
    band, new, alpha = arguments
    moves = tangents[0]
    return _tangents(sets, band, new, alpha, moves._sample.y, moves._sample.h, moves.bounds)


differentiable_sets = with_derivative(_rule)(prediction_sets)


@differentiable_program
def _tangents(sets: Sets, band: Band, new: NewRows, alpha: Array, dy: Array, dh: Array, d_bounds: Array) -> Sets:
    assert isinstance(band._fitted, LocalScore | LatticeScore)
    sample = band._sample
    fixed, partition, new, alpha = constant((sample, band.partition, new, alpha))
    scores = constant(band._fitted).marked_scores(fixed)
    queries = binned_queries(partition, band.invalid, new)
    bins = jnp.where(queries.wanted, queries.bin, sample.n_bins)

    def of_shared_sets(ends: Float[Array, "q E"], alpha: Array) -> Float[Array, "q E"]:
        """Without weights, all queries of a bin have one set."""
        rows = jnp.arange(len(bins), dtype=jnp.int32)
        of_bins = take(ends, scatter("max", jnp.zeros(sample.n_bins, jnp.int32), bins, rows))
        return take(end_tangents(of_bins, sample, scores, required_rank(alpha, band.counts), None, dy, dh), queries.bin)

    def of_own_sets(ends: Float[Array, "q E"], alpha: Array) -> Float[Array, "q E"]:
        """With weights, each query takes a pass over the rows, which is run again and not kept."""
        weights = fixed.weights()

        @jax.checkpoint
        def of_query(query: tuple[Array, Array, Array]) -> Float[Array, " E"]:
            own, bin, needed = query
            for_all_bins = jnp.tile(own, (sample.n_bins, 1))
            return take(
                end_tangents(for_all_bins, sample, scores, needed.repeat(sample.n_bins), weights.rows, dy, dh), bin
            )

        return lax.map(of_query, (ends, queries.bin, weights.needed(queries.magnitudes(), queries.bin, alpha)))

    def at(asked: tuple[Array, Array]) -> Float[Array, "q E"]:
        return (of_shared_sets if sample.weight is None else of_own_sets)(*asked)

    asked: Any = both_ends(sets), alpha
    return with_bounds_moving(sets, each(at, asked) if alpha.ndim else at(asked), band.bounds, d_bounds)
