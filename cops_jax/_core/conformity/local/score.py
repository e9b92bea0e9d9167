"""The local score: sigma_i(y) = L_i + K_i(y) against the candidate's S(y), both less the K(0) that they share."""

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, distinct, map_tiles, pytree, search_sorted, sizes, take
from cops_jax._core.conformity.interface import Queries, Request, Sample, Solved
from cops_jax._core.conformity.isolated import Isolation, unmarked
from cops_jax._core.conformity.local.sets import LocalProblem, Targets, by_needed_weight, local_sets
from cops_jax._core.conformity.local.sums import LocalSums
from cops_jax._core.conformity.ties import below_and_tied
from cops_jax._core.density import GAUSSIAN, leave_one_out, slack
from cops_jax._core.ranks import AugmentedScores, Beaten, RankedRows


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
            targets, place = by_needed_weight(sample, queries, request)
            return Solved(local_sets(LocalProblem(self, sample, request, targets)), place)
        if len(queries.bin) < sample.n_bins:
            return Solved(local_sets(LocalProblem(self, sample, request, Targets(queries.bin, queries.wanted))))
        return Solved(local_sets(LocalProblem(self, sample, request)), queries.bin)

    def beaten(self, sample: Sample, queries: Queries, y: Float[Array, "#q G"], weight: Array | None) -> Beaten:
        shared_by_bin = len(y) == 1 and sample.n_bins < len(queries.bin)
        if shared_by_bin:
            every_bin = jnp.arange(sample.n_bins, dtype=jnp.int32)
            found = take(self._below_and_tied(sample, every_bin, y, weight, None), queries.bin)
        else:
            found = self._below_and_tied(sample, queries.bin, y, weight, queries.n_used * y.shape[1])
        return Beaten(found[..., 0], found[..., 1])

    def _below_and_tied(
        self, sample: Sample, bins: Int[Array, " q"], y: Float[Array, "#q G"], weight: Array | None, used: Array | None
    ) -> Int[Array, "q G 2"]:
        kernel = sample.kernel
        n_rows = sizes(sample.bin, sample.n_bins)
        rows = distinct(sample.rank_bins, sample.n_bins, weight, self.marked_scores(sample), sample.y)
        marked, row_y = rows.keys
        baseline = unmarked(kernel, marked)

        def scores_at(places: Array) -> AugmentedScores:
            weight = take(rows.before, places + 1) - take(rows.before, places)
            return AugmentedScores(take(row_y, places), take(baseline, places), weight)

        def rank(bin: Array, candidate: Array) -> Array:
            density = self.density(sample, bin)
            height = density(candidate, lean=1)
            gap = density.gap(candidate)
            # K lies in [inf K, 1], so a row is in doubt only if S - 1 <= L_i <= S - inf K. Those under that are below.
            ends = jnp.concatenate([height - 1 - 2 * slack(height), height - kernel.lowest + 2 * slack(height)])
            first = take(rows.start, bin)
            low, high = search_sorted(baseline, first, take(rows.start, bin + 1), ends, right=[False, True])
            surely_below = take(rows.before, low) - take(rows.before, first)

            def outcomes(some: AugmentedScores, places: Array) -> Array:
                isolation = Isolation.of(take(marked, places), take(n_rows, bin), gap) if kernel is GAUSSIAN else None
                return below_and_tied(density, some, candidate, height, some.y == candidate, isolation)

            in_doubt = RankedRows(scores_at, low, high, len(baseline))
            return in_doubt.weigh(outcomes, jnp.pad(surely_below[None], (0, 1)))

        bins, y = jnp.broadcast_arrays(bins[:, None], y)
        found = map_tiles(jax.vmap(rank), bins.ravel(), y.reshape(-1, 1), tile=self.per_step(1), used=used)
        return found.reshape(*y.shape, 2)
