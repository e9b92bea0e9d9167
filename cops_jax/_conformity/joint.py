"""The joint score of section 3.1: the density p(x, y)."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, current_plan, heavy_program, pytree, take, when
from cops_jax._conformity import isolated, smoothing
from cops_jax._conformity.rankings import solve_in_tiles
from cops_jax._conformity.sandwich import Sandwich
from cops_jax._conformity.score import Queries, Request, Sample
from cops_jax._density import GAUSSIAN, SortedRows, WeightedSources
from cops_jax._level_sets import AugmentedScores, Gaps, Ranking, RankTest, Sets


@pytree
class JointScore:
    """The rows, and each one's leave-one-out sum, marked if the row is isolated."""

    rows: SortedRows
    scores: Array  # [n]

    @staticmethod
    @heavy_program
    def fit(sample: Sample) -> "JointScore":
        def score(sources: WeightedSources, h: Array, y: Array) -> Array:
            found = sources.density(h)(y[None], lean=-1)[0] - 1
            if sample.kernel is not GAUSSIAN:
                return found
            alone = isolated.has_vanished(GAUSSIAN, found)
            return when(alone, lambda: jnp.where(alone, -sources.gap(y, h, skip_own=True), found), found)

        return JointScore(*smoothing.at_each_row(sample, score, holds_all_rows=True))

    def ranks(
        self, sample: Sample, queries: Queries, y: Float[Array, "#q G"], weight: Array | None
    ) -> tuple[Array, Array]:
        marked = self.scores if sample.kernel is GAUSSIAN else None
        return smoothing.ranks_in_bin(
            sample, self.rows, queries, y, weight, functools.partial(self._scores, sample), marked
        )

    @heavy_program
    def sets(self, sample: Sample, queries: Queries, request: Request) -> tuple[Sets, None]:
        solver, tile = (
            functools.partial(self._solver, sample, request),
            smoothing.with_all_rows(sample, current_plan().sets),
        )
        return solve_in_tiles(sample, queries, request, solver, tile), None

    def _solver(self, sample: Sample, request: Request, ranking: Ranking) -> Callable[[Queries], Sets]:
        sandwich = Sandwich.of(sample.kernel, self.scores, ranking, request.method)

        def test_of(query: Queries) -> RankTest:
            density = smoothing.density_at(sample, self.rows, query)
            return sandwich.test(density, query.group, functools.partial(self._scores, sample, query), request.method)

        def unless_vanished(query: Queries, vanished: Array, found: Sets) -> Sets:
            def replace() -> Sets:
                hull = self._around_rows(sample, query, take(sandwich.kth, query.group), request)
                return jax.tree.map(functools.partial(jnp.where, vanished), hull, found)

            return when(vanished, replace, found) if sample.kernel is GAUSSIAN else found

        def solve(some: Queries) -> Sets:
            vanished = some.wanted & take(sandwich.vanished, some.group)
            searched = some._replace(wanted=some.wanted & ~vanished)
            found = smoothing.search_sets(sample, self.rows, request, ranking, test_of, searched)
            return jax.vmap(unless_vanished)(some, vanished, found)

        return solve

    def _scores(self, sample: Sample, query: Queries, rows: Array) -> AugmentedScores:
        rows %= len(sample.y)
        coupling = smoothing.around(sample, self.rows, query.x).weights(smoothing.x_of(sample, rows), -1)
        return AugmentedScores(
            take(sample.y, rows), isolated.levels(sample.kernel, take(self.scores, rows)), None, coupling
        )

    def _around_rows(self, sample: Sample, query: Queries, marked: Array, request: Request) -> Sets:
        """One interval around all y that can match this marked score."""
        squares = smoothing.around(sample, self.rows, query.x).square_distances()
        room = isolated.radius(marked, self.rows.start[1]) ** 2 - squares
        reach = jnp.where(room >= 0, take(sample.h, query.bin) * jnp.sqrt(jnp.maximum(room, 0)), -jnp.inf)
        low = jnp.maximum(jnp.nextafter((self.rows.y - reach).min(), -jnp.inf), request.bounds[0])
        high = jnp.minimum(jnp.nextafter((self.rows.y + reach).max(), jnp.inf), request.bounds[1])
        return Gaps.of_interval(low, high, low <= high, request.max_intervals).as_sets()
