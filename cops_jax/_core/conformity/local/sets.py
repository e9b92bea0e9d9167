"""The sets of the local score: one for each bin, or with weights one for each query.

Two kinds of set are rare: those of sparse bins, and those whose k-th score has vanished. A plain call compiles the code
for them only if it meets one.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Int,
    SortKey,
    any_of,
    branch,
    current_plan,
    heavy_program,
    is_in_program,
    map_tiles,
    order_by,
    program,
    running_sum,
    scatter,
    sort_within_rarely,
    staged,
    take,
    take_rows,
    tracing_with,
    where_rows,
)
from cops_jax._core.conformity.interface import Queries, Request, Sample
from cops_jax._core.conformity.isolated import around_rows, unmarked
from cops_jax._core.conformity.local.nested import solve_nested
from cops_jax._core.conformity.local.sparse import TwoOrders, is_sparse, without_rows
from cops_jax._core.conformity.local.sums import LocalSums
from cops_jax._core.conformity.sandwich import Sandwich
from cops_jax._core.density import DIRECT_ROWS, GAUSSIAN
from cops_jax._core.level_sets import NODES, RankTest, Sets, level_sets
from cops_jax._core.ranks import AugmentedScores, Ranking


class Targets(NamedTuple):
    """The sets to find."""

    bin: Array  # [q]
    wanted: Array  # [q]
    needed: Array | None = None  # [q]: with weights, what a member must beat. It ascends within each bin.


class WeightedTargets(NamedTuple):
    targets: Targets
    place: Array  # [q]: of each query among them
    row_weights: Array


class LocalProblem(NamedTuple):
    sums: LocalSums
    sample: Sample
    request: Request
    targets: Targets | None = None  # None is the set of every bin
    row_weights: Array | None = None  # [n]: whole numbers, in the unit of what the targets need

    def bins(self) -> Int[Array, " q"]:
        return jnp.arange(self.sample.n_bins, dtype=jnp.int32) if self.targets is None else self.targets.bin

    def weighted_ranking(self) -> Ranking:
        """With a weight that is needed for each set."""
        assert self.targets is not None
        assert self.targets.needed is not None
        needed = jnp.where(self.targets.wanted, self.targets.needed, 0)
        return Ranking(self.sample.rank_bins, self.row_weights, needed)

    def sandwich(self) -> Sandwich:
        """With an entry for each set."""
        sample = self.sample
        targets = self.targets
        scores = self.sums.scores
        method = self.request.method
        if sample.weight is not None:
            return Sandwich.by_sorting(
                sample.kernel, scores, self.weighted_ranking(), self.bins(), sample.n_bins, method
            )
        plan = current_plan()
        if sample.most_rows <= plan.sorted_rows:  # Copies of a small sample are sorted, as it would be alone.
            plan = dataclasses.replace(plan, sorted_rows=len(sample.y))
        with tracing_with(plan):
            ranking = Ranking(sample.rank_bins, None, self.request.needed)
            by_bin = Sandwich.by_selection(sample.kernel, scores, ranking, method)
        return by_bin if targets is None else by_bin.of_groups(targets.bin)

    def test(self, sandwich: Sandwich, number: Int[Array, ""]) -> RankTest:
        """For the set of this number."""

        def scores_of(rows: Array) -> AugmentedScores:
            baseline = unmarked(self.sample.kernel, take(self.sums.scores, rows))
            return AugmentedScores(take(self.sample.y, rows), baseline)

        bin = number if self.targets is None else take(self.targets.bin, number)
        return sandwich.test(self.sums.density(self.sample, bin), number, scores_of, self.request.method)

    def search(
        self, test_of: Callable[[Array], RankTest], searched: Bool[Array, " q"], whole: Bool[Array, " q"]
    ) -> Sets:
        """As `level_sets`, for any number of sets."""

        def solve(numbers: Array, searched: Array, whole: Array) -> Sets:
            return level_sets(
                test_of,
                numbers,
                searched,
                whole,
                self.request.bounds,
                max_intervals=self.request.max_intervals,
                panels_per_step=self.sums.per_step(NODES),
            )

        if self.targets is None or self.targets.needed is None:
            numbers = jnp.arange(len(searched), dtype=jnp.int32)
            return map_tiles(solve, numbers, searched, whole, tile=current_plan().sets)
        # The sets of one bin are nested, since each needs more weight than the one before. But a set that is left to
        # another program comes out empty here, and so it ends a chain.
        links = jnp.where(self.targets.wanted & (searched | whole), self.targets.bin, self.sample.n_bins)
        chain = running_sum((links != jnp.roll(links, 1)).astype(jnp.int32))
        return solve_nested(
            lambda some: solve(some, take(searched, some), take(whole, some)), chain, self.targets.wanted
        )


class _Searched(NamedTuple):
    """What a search found, and what it left."""

    sets: Sets
    vanished: Array  # [q]
    any_vanished: Array
    any_sparse: Array | None  # None if it left no sparse set


@staged
def local_sets(problem: LocalProblem) -> Sets:
    """The sets of a problem's targets."""
    # With weights there is a search for each distinct query, which is long however few the rows are.
    search = _short_search if problem.sample.weight is None else _long_search
    found = search(problem, with_sparse=is_in_program())
    if found.any_sparse is not None and jax.device_get(found.any_sparse):
        found = _long_search(problem, with_sparse=True)
    if problem.sample.kernel is not GAUSSIAN:
        return found.sets
    return branch(found.any_vanished, lambda: _with_vanished_sets(problem, found.vanished, found.sets), found.sets)


@program
def by_needed_weight(sample: Sample, queries: Queries, request: Request) -> WeightedTargets:
    """Weighted queries in order of bin and of the weight that their members must beat."""
    weights = sample.weights()
    needed = weights.needed(queries.magnitudes(), queries.bin, request.alpha)
    bins = jnp.where(queries.wanted, queries.bin, sample.n_bins)
    order = order_by(SortKey.up_to(sample.n_bins, bins), SortKey(needed, 8 * needed.dtype.itemsize - 1))
    place = scatter("set", jnp.zeros_like(order), order, jnp.arange(len(order), dtype=jnp.int32))
    return WeightedTargets(take_rows(Targets(queries.bin, queries.wanted, needed), order), place, weights.rows)


def _search(problem: LocalProblem, *, with_sparse: bool) -> _Searched:
    sample = problem.sample
    sandwich = problem.sandwich()
    whole = sandwich.needed <= 0
    searched = ~whole & ~sandwich.vanished
    test_of = functools.partial(problem.test, sandwich)
    any_sparse = None
    if problem.request.method == "exact" and sample.most_rows > DIRECT_ROWS:
        sparse = searched & is_sparse(sandwich)
        if with_sparse:
            baseline = unmarked(sample.kernel, problem.sums.scores)
            orders = TwoOrders.of(sample, baseline, problem.row_weights, any_of(sparse))
            test_of = functools.partial(_test_with_sparse, problem, without_rows(sandwich, sparse), orders, sparse)
        else:
            any_sparse = any_of(sparse)
            searched &= ~any_sparse
    return _Searched(problem.search(test_of, searched, whole), sandwich.vanished, any_of(sandwich.vanished), any_sparse)


_short_search = program(_search)
_long_search = heavy_program(_search)


def _test_with_sparse(
    problem: LocalProblem, sandwich: Sandwich, orders: TwoOrders, sparse: Array, number: Int[Array, ""]
) -> RankTest:
    return orders.test(problem.test(sandwich, number), take(sparse, number), take(sandwich.needed, number))


@program
def _with_vanished_sets(problem: LocalProblem, vanished: Bool[Array, " q"], sets: Sets) -> Sets:
    # A member beats k rows, so one of them has a gap no larger than that of the k-th marked score.
    sample = problem.sample
    marked = problem.sums.marked_scores(sample)
    bins = problem.bins()
    if sample.weight is None:
        start, ascending = sort_within_rarely(marked, sample.rank_bins, sample.n_bins)
        kth = take(ascending, take(start[:-1] + jnp.maximum(problem.request.needed, 1) - 1, bins))
    else:
        kth = Sandwich.by_sorting(
            sample.kernel, marked, problem.weighted_ranking(), bins, sample.n_bins, "sandwich"
        ).kth
    return where_rows(vanished, around_rows(sample, bins, kth, problem.request), sets)
