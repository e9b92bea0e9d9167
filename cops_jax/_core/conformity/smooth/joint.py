"""The joint score of section 3.1: the density p(x, y).

With w_i = K((x - X_i) / h_x), a candidate at x makes row i's score sigma_i(y) = L_i + w_i K_i(y), and has the score
S(x, y) itself. Both leave out the K(0) that they share.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, any_of, current_plan, heavy_program, pytree, take, when
from cops_jax._core.conformity.interface import Queries, Request, Sample, Solved
from cops_jax._core.conformity.isolated import has_vanished, radius, unmarked
from cops_jax._core.conformity.sandwich import Sandwich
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
from cops_jax._core.density import GAUSSIAN, NearbySources, Plane, SortedRows, gaps_at_rows
from cops_jax._core.level_sets import RankTest, Sets, Union
from cops_jax._core.ranks import AugmentedScores, Beaten, Ranking, Shortlist


@pytree
class JointScore:
    """The joint score, fitted."""

    rows: SortedRows
    scores: Array  # [n]: L_i, marked if the row is isolated
    plane: Plane | None = None

    @staticmethod
    @heavy_program
    def fit(sample: Sample) -> "JointScore":
        if needs_plane(sample):
            return _from_plane(OnPlane.of(sample))

        def score(sources: NearbySources, h: Array, y: Array) -> Array:
            others = sources.density(h)(y[None], lean=-1)[0] - 1
            if sample.kernel is not GAUSSIAN:
                return others
            isolated = has_vanished(GAUSSIAN, others)
            return when(isolated, lambda: jnp.where(isolated, -sources.gap(y, h, skip_own=True), others), others)

        return JointScore(*at_each_row(sample, score, holds_all_rows=True))

    def in_order(self, sample: Sample, weight: Array | None) -> Shortlist:
        return rows_by_bin(sample, weight)

    def beaten(self, sample: Sample, ranked: Shortlist, queries: Queries, y: Float[Array, "#q G"]) -> Beaten:
        joint = JointDensity(sample, self.rows, self.plane)

        def scores_of(number: Array, rows: Array) -> AugmentedScores:
            return self._augmented(joint, take(queries.x, number), rows)

        marked = self.scores if sample.kernel is GAUSSIAN else None
        return beaten_in_bin(joint, ranked, queries, y, scores_of, marked)

    @heavy_program
    def sets(self, sample: Sample, queries: Queries, request: Request) -> Solved:
        joint = JointDensity(sample, self.rows, self.plane)
        solver = functools.partial(self._solver, joint, request)
        return Solved(solve_in_tiles(sample, queries, request, solver, joint.limited(current_plan().sets)))

    def _solver(self, joint: JointDensity, request: Request, ranking: Ranking) -> Solve:
        kernel = joint.sample.kernel
        sandwich = Sandwich.by_selection(kernel, self.scores, ranking, request.method)

        def test_of(query_and_group: tuple[Queries, Array]) -> RankTest:
            query, group = query_and_group
            scores_of = functools.partial(self._augmented, joint, query.x)
            return sandwich.test(joint.at(query), group, scores_of, request.method)

        def unless_vanished(query: Queries, group: Array, vanished: Array, found: Sets) -> Sets:
            def replaced() -> Sets:
                hull = _around_rows(joint, query, take(sandwich.kth, group), request)
                return jax.tree.map(functools.partial(jnp.where, vanished), hull, found)

            return when(vanished, replaced, found)

        def solve(queries: Queries, groups: Array) -> Sets:
            vanished = queries.wanted & take(sandwich.vanished, groups)
            searched = queries.wanted & ~vanished
            found = search_sets(joint, request, test_of, (queries, groups), searched, take(ranking.needed, groups))
            return jax.vmap(unless_vanished)(queries, groups, vanished, found) if kernel is GAUSSIAN else found

        return solve

    def _augmented(self, joint: JointDensity, x: Array | None, rows: Array) -> AugmentedScores:
        """The scores of these rows, of any copy of the sample, for candidates at x."""
        rows %= len(self.scores)
        baseline = unmarked(joint.sample.kernel, take(self.scores, rows))
        nearness = joint.around(x).nearness(joint.x_of(rows), -1)
        return AugmentedScores(take(joint.sample.y, rows), baseline, coupling=nearness)


def _from_plane(found: OnPlane) -> JointScore:
    others = found.sums - 1
    isolated = has_vanished(GAUSSIAN, others) & (jnp.arange(len(others), dtype=jnp.int32) < found.rows.n_used)

    def marked() -> Array:
        return jnp.where(isolated, -gaps_at_rows(found.rows, isolated, found.h, found.plane.x_h), others)

    return JointScore(found.rows, found.as_given(when(any_of(isolated), marked, others)), found.plane)


def _around_rows(joint: JointDensity, query: Queries, marked: Array, request: Request) -> Sets:
    """One interval around all y that can beat this marked score: those whose (x, y) is within its radius of a row."""
    room = radius(marked, joint.rows.n_used) ** 2 - joint.around(query.x).square_distances()
    reach = jnp.where(room >= 0, take(joint.sample.h, query.bin) * jnp.sqrt(jnp.maximum(room, 0)), -jnp.inf)
    low = jnp.maximum(jnp.nextafter((joint.rows.y - reach).min(), -jnp.inf), request.bounds[0])
    high = jnp.minimum(jnp.nextafter((joint.rows.y + reach).max(), jnp.inf), request.bounds[1])
    return Union.of_interval(low, high, low <= high, request.max_intervals).as_sets()
