"""The local score: sigma_i(y) = L_i + K_i(y) against the candidate's S(y), both less the K(0) that they share."""

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, pytree, take
from cops_jax._core.conformity.interface import Queries, Request, Sample, Solved
from cops_jax._core.conformity.local.p_values import ScoreOrder, rank_candidates
from cops_jax._core.conformity.local.sets import LocalProblem, Targets, by_needed_weight, local_sets
from cops_jax._core.conformity.local.sums import LocalSums
from cops_jax._core.density import leave_one_out
from cops_jax._core.ranks import Beaten


@pytree
class LocalScore(LocalSums):
    """The local score, fitted."""

    @staticmethod
    def fit(sample: Sample) -> "LocalScore":
        sums = leave_one_out(sample.y, sample.bin, sample.h, kernel=sample.kernel, most_rows=sample.most_rows)
        return LocalScore(sums.sources, sums.scores)

    def sets(self, sample: Sample, queries: Queries, request: Request) -> Solved:
        """Without weights all queries of a bin share a set, so the fewer of bins and queries are solved."""
        if sample.weight is not None:
            targets, place, row_weights = by_needed_weight(sample, queries, request)
            return Solved(local_sets(LocalProblem(self, sample, request, targets, row_weights)), place)
        if len(queries.bin) < sample.n_bins:
            return Solved(local_sets(LocalProblem(self, sample, request, Targets(queries.bin, queries.wanted))))
        return Solved(local_sets(LocalProblem(self, sample, request)), queries.bin)

    def in_order(self, sample: Sample, weight: Array | None) -> ScoreOrder:
        return ScoreOrder.of(self, sample, weight)

    def beaten(self, sample: Sample, rows: ScoreOrder, queries: Queries, y: Float[Array, "#q G"]) -> Beaten:
        shared_by_bin = len(y) == 1 and sample.n_bins < len(queries.bin)
        bins = jnp.arange(sample.n_bins, dtype=jnp.int32) if shared_by_bin else queries.bin
        used = jnp.int32(sample.n_bins) if shared_by_bin else queries.n_used
        bins, y = jnp.broadcast_arrays(bins[:, None], y)
        found = rank_candidates(self, sample, rows, bins.ravel(), y.ravel(), used * y.shape[1]).reshape(*y.shape, 2)
        found = take(found, queries.bin) if shared_by_bin else found
        return Beaten(found[..., 0], found[..., 1])
