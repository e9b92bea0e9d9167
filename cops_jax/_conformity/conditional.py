"""The conditional score: the density p(y | x)."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, current_plan, heavy_program, kth_smallest, map_tiles, pytree, take
from cops_jax._conformity import smoothing
from cops_jax._conformity.rankings import solve_in_tiles
from cops_jax._conformity.score import Queries, Request, Sample
from cops_jax._density import SortedRows, WeightedSources, slack
from cops_jax._level_sets import AugmentedScores, Ranking, RankTest, Sets, ranks_among


@pytree
class ConditionalScore:
    """The score N / D, where N is the joint kernel sum and D that of x alone.

    A candidate at weight w from row i makes its score (N_i + w K_i(y)) / (D_i + w), and has the
    score (S(y) + 1) / (D + 1) itself.
    """

    rows: SortedRows
    sums: Array  # [n, 2]: N_i and D_i, the row itself included

    @staticmethod
    @heavy_program
    def fit(sample: Sample) -> "ConditionalScore":
        def sums(sources: WeightedSources, h: Array, y: Array) -> Array:
            return jnp.append(sources.density(h)(y[None], lean=-1), sources.marginal(1))

        rows, found = smoothing.at_each_row(sample, sums)
        return ConditionalScore(rows, jnp.where((sample.bin < sample.n_bins)[:, None], found, 1))

    def crowding(self, sample: Sample, needed: Int[Array, " b"]) -> Float[Array, " n"]:
        """At each row's x, the k-th score over that of a y far from all rows. Under 1, the set is unbounded."""
        joint, marginal = self.sums.T
        kth = kth_smallest(joint / marginal, sample.rank_bins, needed)
        return take(kth, sample.rank_bins) * marginal

    def ranks(
        self, sample: Sample, queries: Queries, y: Float[Array, "#q G"], weight: Array | None
    ) -> tuple[Array, Array]:
        queries, scores = self._with_marginals(sample, queries), functools.partial(self._scores, sample)
        return smoothing.ranks_in_bin(sample, self.rows, queries, y, weight, scores, None)

    @heavy_program
    def sets(self, sample: Sample, queries: Queries, request: Request) -> tuple[Sets, None]:
        solver = functools.partial(self._solver, sample, request)
        return solve_in_tiles(sample, self._with_marginals(sample, queries), request, solver, current_plan().sets), None

    def _solver(self, sample: Sample, request: Request, ranking: Ranking) -> Callable[[Queries], Sets]:
        # A score is monotone in w and in K, so its extremes are at the corners of their ranges.
        joint, marginal = self.sums.T
        corners = jnp.stack([joint / marginal, *((joint + k) / (marginal + 1) for k in (sample.kernel.lowest, 1))])
        low, high = ends = jnp.stack([corners.min(axis=0), corners.max(axis=0)])
        (floor, _), (_, ceiling) = jax.vmap(functools.partial(ranking.kth, exact=False))(ends)
        shortlist = ranking.shortlist(low, high, floor, ceiling)

        def test_of(query: Queries) -> RankTest:
            density = smoothing.density_at(sample, self.rows, query)
            in_doubt = shortlist.in_group(query.group, functools.partial(self._scores, sample, query))
            needed, lowest = take(shortlist.needed, query.group), take(floor, query.group) * query.marginal - 1
            nothing = slack(jnp.zeros_like(lowest))
            far = in_doubt.weigh(lambda rows, _: rows.level[None] <= nothing, jnp.zeros(1, needed.dtype))[0]
            return RankTest(density, ranks_among(in_doubt, density, needed), needed, lowest, far >= needed)

        return functools.partial(smoothing.search_sets, sample, self.rows, request, ranking, test_of)

    def _with_marginals(self, sample: Sample, queries: Queries) -> Queries:
        marginal = jax.vmap(lambda x: smoothing.around(sample, self.rows, x).marginal(-1))
        tile = smoothing.per_step(sample, self.rows, 1)
        return queries._replace(marginal=map_tiles(marginal, queries.x, tile=tile, used=queries.used) + 1)

    def _scores(self, sample: Sample, query: Queries, rows: Array) -> AugmentedScores:
        rows %= len(sample.y)
        y, sums = take(sample.y, rows), take(self.sums, rows)
        sources, x = smoothing.around(sample, self.rows, query.x), smoothing.x_of(sample, rows)
        least, most = sources.weights(x, -1), sources.weights(x, 1)
        ratio = query.marginal / (sums[:, 1] + most)
        return AugmentedScores(y, ratio * sums[:, 0] - 1, None, ratio * least, jnp.maximum(ratio * least - most, 0))
