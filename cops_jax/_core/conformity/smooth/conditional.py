"""The conditional score: the density p(y | x) = N / D, where N is the joint kernel sum and D that of x alone.

With w_i = K((x - X_i) / h_x), a candidate at x beats row i where

    (N_i + w_i K_i(y)) / (D_i + w_i)  <=  (S(y) + 1) / (D + 1).

With r_i = (D + 1) / (D_i + w_i) that is the usual comparison: (r_i N_i - 1) + r_i w_i K_i(y) <= S(y).
N_i and D err low and D_i high, so the left side errs low.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, current_plan, heavy_program, kth_smallest, map_tiles, pytree, take
from cops_jax._core.conformity.interface import Queries, Request, Sample, Solved
from cops_jax._core.conformity.smooth.rankings import (
    JointDensity,
    OnPlane,
    Solve,
    at_each_row,
    beaten_in_bin,
    needs_plane,
    rows_by_bin,
    search_sets,
    solve_in_tiles,
)
from cops_jax._core.density import GAUSSIAN, KernelSum, NearbySources, Plane, SortedRows, Sources, leave_one_out, slack
from cops_jax._core.level_sets import RankTest, Sets, rank_among
from cops_jax._core.ranks import AugmentedScores, Beaten, Ranking, Shortlist


class _Conditioned(NamedTuple):
    query: Queries
    group: Array  # in which it is ranked
    marginal: Array  # D + 1


@pytree
class ConditionalScore:
    """The conditional score, fitted."""

    rows: SortedRows
    sums: Array  # [n, 2]: N_i and D_i, the row itself included
    plane: Plane | None = None
    x_sources: tuple[Sources, ...] | None = None  # with a plane, the terms of D

    @staticmethod
    @heavy_program
    def fit(sample: Sample) -> "ConditionalScore":
        if needs_plane(sample):
            return _from_plane(sample)

        def sums(sources: NearbySources, h: Array, y: Array) -> Array:
            return jnp.append(sources.density(h)(y[None], lean=-1), sources.marginal(1))

        rows, found = at_each_row(sample, sums)
        return ConditionalScore(rows, jnp.where((sample.bin < sample.n_bins)[:, None], found, 1))

    def crowding(self, sample: Sample, needed: Int[Array, " b"]) -> Float[Array, " n"]:
        """At each row's x, the k-th score over 1 / D, that of a y far from all rows. Under 1, the set is unbounded."""
        numerator, denominator = self.sums.T
        kth = kth_smallest(numerator / denominator, sample.rank_bins, needed)
        return take(kth, sample.rank_bins) * denominator

    def in_order(self, sample: Sample, weight: Array | None) -> Shortlist:
        return rows_by_bin(sample, weight)

    def beaten(self, sample: Sample, ranked: Shortlist, queries: Queries, y: Float[Array, "#q G"]) -> Beaten:
        joint = JointDensity(sample, self.rows, self.plane)
        marginals = self._marginals(joint, queries)

        def scores_of(number: Array, rows: Array) -> AugmentedScores:
            return self._augmented(joint, take(queries.x, number), take(marginals, number), rows)

        return beaten_in_bin(joint, ranked, queries, y, scores_of, None)

    @heavy_program
    def sets(self, sample: Sample, queries: Queries, request: Request) -> Solved:
        solver = functools.partial(self._solver, JointDensity(sample, self.rows, self.plane), request)
        return Solved(solve_in_tiles(sample, queries, request, solver, current_plan().sets))

    def _solver(self, joint: JointDensity, request: Request, ranking: Ranking) -> Solve:
        # (N_i + w K) / (D_i + w) is monotone in w and in K, so over 0 <= w <= 1 and inf K <= K <= 1 its extremes are at
        # the corners. They bound each row's score for every candidate, and their k-th smallest bound the k-th score.
        numerator, denominator = self.sums.T
        corners = jnp.stack(
            [
                numerator / denominator,
                (numerator + joint.sample.kernel.lowest) / (denominator + 1),
                (numerator + 1) / (denominator + 1),
            ]
        )
        low = corners.min(axis=0)
        high = corners.max(axis=0)
        kth_low, kth_high = jax.vmap(functools.partial(ranking.kth, exact=False))(jnp.stack([low, high]))
        floor = kth_low[0]
        shortlist = ranking.shortlist(low, high, floor, ceiling=kth_high[1])

        def test_of(given: _Conditioned) -> RankTest:
            density = joint.at(given.query)
            scores_of = functools.partial(self._augmented, joint, given.query.x, given.marginal)
            in_doubt = shortlist.in_group(given.group, scores_of)
            needed = take(shortlist.needed, given.group)
            # A member has (S + 1) / (D + 1) >= floor.
            lowest_height = take(floor, given.group) * given.marginal - 1
            # Far from all rows S and every K_i are 0, and a candidate beats the rows whose baseline is not above that.
            far_height = slack(jnp.zeros_like(lowest_height))
            far_rank = in_doubt.weigh(lambda some, _: some.baseline[None] <= far_height, jnp.zeros(1, needed.dtype))
            rank = rank_among(in_doubt, density, needed.dtype)
            return RankTest(density, rank, needed, lowest_height, unbounded=far_rank[0] >= needed)

        def solve(queries: Queries, groups: Array) -> Sets:
            conditioned = _Conditioned(queries, groups, self._marginals(joint, queries))
            return search_sets(joint, request, test_of, conditioned, queries.wanted, take(ranking.needed, groups))

        return solve

    def _marginals(self, joint: JointDensity, queries: Queries) -> Float[Array, " q"]:
        """D + 1 at each query's x."""

        def marginal(x: Array) -> Array:
            if self.plane is None or self.x_sources is None:
                return joint.around(x).marginal(-1)
            return KernelSum(GAUSSIAN, self.x_sources, jnp.int32(0), self.plane.x_h, len(self.sums))(x, lean=-1)[0]

        return map_tiles(jax.vmap(marginal), queries.x, tile=joint.per_step(1), used=queries.n_used) + 1

    def _augmented(self, joint: JointDensity, x: Array | None, marginal: Array, rows: Array) -> AugmentedScores:
        """The scores of these rows, of any copy of the sample, for candidates at x."""
        rows %= len(self.sums)
        numerator, denominator = take(self.sums, rows).T
        sources = joint.around(x)
        least_nearness = sources.nearness(joint.x_of(rows), -1)
        most_nearness = sources.nearness(joint.x_of(rows), 1)
        ratio = marginal / (denominator + most_nearness)
        coupling = ratio * least_nearness
        return AugmentedScores(
            y=take(joint.sample.y, rows),
            baseline=ratio * numerator - 1,
            coupling=coupling,
            excess=jnp.maximum(coupling - most_nearness, 0),
        )


def _from_plane(sample: Sample) -> ConditionalScore:
    assert sample.x is not None
    assert sample.x_h is not None
    found = OnPlane.of(sample)
    used = sample.bin < sample.n_bins
    one_bin = (~used).astype(jnp.int32)
    in_x = leave_one_out(sample.x[:, 0], one_bin, sample.x_h, kernel=GAUSSIAN, most_rows=len(used))
    sums = jnp.stack([found.as_given(found.sums), in_x.scores + 1], axis=1)
    return ConditionalScore(found.rows, jnp.where(used[:, None], sums, 1), found.plane, in_x.sources)
