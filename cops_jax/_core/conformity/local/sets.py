"""The sets of the local score: one for each bin, or with weights one for each query.

Three programs share the work. The usual one searches most sets. Those of sparse bins, and those whose
k-th score has vanished, are rare, and have programs of their own.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    SortKey,
    branch,
    current_plan,
    heavy_program,
    map_tiles,
    order_by,
    program,
    scatter,
    staged,
    take,
    take_rows,
    tracing_with,
    where_rows,
)
from cops_jax._core.conformity.interface import Queries, Request, Sample
from cops_jax._core.conformity.isolated import around_rows, unmarked
from cops_jax._core.conformity.local.nested import solve_nested
from cops_jax._core.conformity.local.sparse import TwoOrders, is_sparse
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


class LocalProblem(NamedTuple):
    sums: LocalSums
    sample: Sample
    request: Request
    targets: Targets | None = None  # None is the set of every bin

    def bins(self) -> Int[Array, " q"]:
        return jnp.arange(self.sample.n_bins, dtype=jnp.int32) if self.targets is None else self.targets.bin

    def sandwich(self, scores: Float[Array, " n"], method: str) -> Sandwich:
        """With an entry for each set."""
        sample = self.sample
        targets = self.targets
        if targets is not None and targets.needed is not None:
            ranking = Ranking(sample.rank_bins, sample.weights().rows, jnp.where(targets.wanted, targets.needed, 0))
            return Sandwich.by_sorting(sample.kernel, scores, ranking, targets.bin, sample.n_bins, method)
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
        chain = jnp.cumsum(links != jnp.roll(links, 1), dtype=jnp.int32)
        return solve_nested(
            lambda some: solve(some, take(searched, some), take(whole, some)), chain, self.targets.wanted
        )


class _Usual(NamedTuple):
    """What the usual program found, and what it left to the others."""

    sets: Sets
    sandwich: Sandwich
    any_vanished: Array
    sparse: Array | None  # [q]; None if no set can be
    any_sparse: Array | None


@staged
def local_sets(problem: LocalProblem) -> Sets:
    """The sets of a problem's targets."""
    usual = _usual_sets(problem) if problem.sample.weight is None else _usual_weighted_sets(problem)
    sets = usual.sets
    if usual.sparse is not None:
        sets = branch(usual.any_sparse, lambda: _with_sparse_sets(problem, usual.sandwich, usual.sparse, sets), sets)
    if problem.sample.kernel is GAUSSIAN:
        sets = branch(usual.any_vanished, lambda: _with_vanished_sets(problem, usual.sandwich.vanished, sets), sets)
    return sets


@program
def by_needed_weight(sample: Sample, queries: Queries, request: Request) -> tuple[Targets, Array]:
    """Weighted queries in order of bin and of the weight that their members must beat, and the new place of each."""
    needed = sample.weights().needed(queries.magnitudes(), queries.bin, request.alpha)
    bins = jnp.where(queries.wanted, queries.bin, sample.n_bins)
    order = order_by(SortKey.up_to(sample.n_bins, bins), SortKey(needed, 8 * needed.dtype.itemsize - 1))
    place = scatter("set", jnp.zeros_like(order), order, jnp.arange(len(order), dtype=jnp.int32))
    return take_rows(Targets(queries.bin, queries.wanted, needed), order), place


def _usual(problem: LocalProblem) -> _Usual:
    sandwich = problem.sandwich(problem.sums.scores, problem.request.method)
    whole = sandwich.needed <= 0
    searched = ~whole & ~sandwich.vanished
    sparse = None
    if problem.request.method == "exact" and problem.sample.most_rows > DIRECT_ROWS:
        sparse = searched & is_sparse(sandwich)
        searched &= ~sparse
    sets = problem.search(lambda number: problem.test(sandwich, number), searched, whole)
    return _Usual(sets, sandwich, sandwich.vanished.any(), sparse, None if sparse is None else sparse.any())


_usual_sets = program(_usual)
# With weights there is a search for each distinct query, which is long however few the rows are.
_usual_weighted_sets = heavy_program(_usual)


@heavy_program
def _with_sparse_sets(problem: LocalProblem, sandwich: Sandwich, sparse: Array | None, sets: Sets) -> Sets:
    assert sparse is not None
    sample = problem.sample
    weight = None if sample.weight is None else sample.weights().rows
    orders = TwoOrders.of(sample, unmarked(sample.kernel, problem.sums.scores), weight)

    def test_of(number: Array) -> RankTest:
        test = problem.test(sandwich, number)
        return dataclasses.replace(test, rank=orders.rank(test.density), needed=take(sandwich.needed, number))

    return where_rows(sparse, problem.search(test_of, sparse, jnp.zeros_like(sparse)), sets)


@program
def _with_vanished_sets(problem: LocalProblem, vanished: Bool[Array, " q"], sets: Sets) -> Sets:
    # A member beats k rows, so one of them has a gap no larger than that of the k-th marked score.
    kth = problem.sandwich(problem.sums.marked_scores(problem.sample), "sandwich").kth
    return where_rows(vanished, around_rows(problem.sample, problem.bins(), kth, problem.request), sets)
