"""The sets of the local score, with any kernel: one for each bin, or with weights one for each query.

The Sandwich Lemma gives each set its k-th score and its rows in doubt, and a search finds where enough of those are
beaten. Two kinds of set are rare, and have ways of their own: that of a *sparse* bin, in which most rows are in doubt,
and that whose k-th score has *vanished*. `score.py` decides which of these ways are compiled.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    SortKey,
    any_of,
    current_plan,
    fold,
    map_tiles,
    order_by,
    pytree,
    running_sum,
    scatter,
    sort_within_rarely,
    sorting_copies_alike,
    take,
    take_rows,
    update_where,
    where_rows,
)
from cops_jax._core.conformity.interface import Queries, Request, Sample
from cops_jax._core.conformity.isolated import around_rows, has_vanished, unmarked
from cops_jax._core.conformity.local.sparse import TwoOrders, is_sparse, without_rows
from cops_jax._core.conformity.sandwich import Sandwich
from cops_jax._core.density import DIRECT_ROWS, GAUSSIAN, KernelSum, Sources, points_per_step
from cops_jax._core.level_sets import NODES, RankTest, Sets, level_sets
from cops_jax._core.ranks import AugmentedScores, Ranking

_STRIDE_BITS = 2


@pytree
class LocalSums:
    """The sources of every bin, and each row's leave-one-out sum."""

    sources: tuple[Sources, ...]
    scores: Array  # [n]: L_i

    def density(self, sample: Sample, bin: Int[Array, ""]) -> KernelSum:
        return KernelSum(sample.kernel, self.sources, bin, take(sample.h, bin), sample.most_rows)

    def per_step(self, points: int) -> int:
        """How many sums at so many points one step can take."""
        return points_per_step(self.sources, current_plan().pairs // points)

    def marked_scores(self, sample: Sample) -> Float[Array, " n"]:
        """The scores, with those of isolated rows marked."""
        if sample.kernel is not GAUSSIAN:
            return self.scores

        def gap(y: Array, bin: Array) -> Array:
            return self.density(sample, bin).gap(y[None], skip_own=True)[0]

        gaps = map_tiles(jax.vmap(gap), sample.y, sample.bin, tile=current_plan().pairs // current_plan().fan)
        return jnp.where(has_vanished(GAUSSIAN, self.scores), -gaps, self.scores)


class Targets(NamedTuple):
    """The sets to find."""

    bin: Array  # [q]
    wanted: Array  # [q]
    needed: Array | None = None  # [q]: with weights, what a member must beat. It ascends within each bin.


class WeightedTargets(NamedTuple):
    """The sets of weighted queries, in the order in which they are nested."""

    targets: Targets
    place: Array  # [q]: of each query among them
    row_weights: Array


class LocalProblem(NamedTuple):
    """A fit, and the sets that are wanted of it."""

    sums: LocalSums
    sample: Sample
    request: Request
    targets: Targets | None = None  # None is the set of every bin
    row_weights: Array | None = None  # [n]: whole numbers, in the unit of what the targets need

    def bins(self) -> Int[Array, " q"]:
        return jnp.arange(self.sample.n_bins, dtype=jnp.int32) if self.targets is None else self.targets.bin

    def weighted_ranking(self) -> Ranking:
        """The ranking of weighted rows, with the weight that each set needs."""
        assert self.targets is not None
        assert self.targets.needed is not None
        needed = jnp.where(self.targets.wanted, self.targets.needed, 0)
        return Ranking(self.sample.rank_bins, self.row_weights, needed)

    def sandwich(self) -> Sandwich:
        """The k-th score and the rows in doubt of each set."""
        sample = self.sample
        targets = self.targets
        scores = self.sums.scores
        method = self.request.method
        if sample.weight is not None:
            return Sandwich.by_sorting(
                sample.kernel, scores, self.weighted_ranking(), self.bins(), sample.n_bins, method
            )
        with sorting_copies_alike(sample.most_rows, len(sample.y)):
            ranking = Ranking(sample.rank_bins, None, self.request.needed)
            by_bin = Sandwich.by_selection(sample.kernel, scores, ranking, method)
        return by_bin if targets is None else by_bin.of_groups(targets.bin)

    def test(self, sandwich: Sandwich, number: Int[Array, ""]) -> RankTest:
        """The rank test of the set of this number."""

        def scores_of(rows: Array) -> AugmentedScores:
            baseline = unmarked(self.sample.kernel, take(self.sums.scores, rows))
            return AugmentedScores(take(self.sample.y, rows), baseline)

        bin = number if self.targets is None else take(self.targets.bin, number)
        return sandwich.test(self.sums.density(self.sample, bin), number, scores_of, self.request.method)

    def search(
        self, test_of: Callable[[Array], RankTest], searched: Bool[Array, " q"], whole: Bool[Array, " q"]
    ) -> Sets:
        """Find the `searched` sets, a tile at a time. Those that are `whole` get all y, and any other is empty."""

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
        # The sets of one bin are nested, since each needs more weight than the one before. A set that is neither
        # searched nor whole comes out empty, which says nothing of its neighbours. So they go into different chains.
        links = jnp.where(self.targets.wanted & (searched | whole), self.targets.bin, self.sample.n_bins)
        chain = running_sum((links != jnp.roll(links, 1)).astype(jnp.int32))
        return solve_nested(
            lambda some: solve(some, take(searched, some), take(whole, some)), chain, self.targets.wanted
        )


def by_needed_weight(sample: Sample, queries: Queries, request: Request) -> WeightedTargets:
    """Weighted queries in order of bin and of the weight that their members must beat."""
    weights = sample.weights()
    needed = weights.needed(queries.magnitudes(), queries.bin, request.alpha)
    bins = jnp.where(queries.wanted, queries.bin, sample.n_bins)
    order = order_by(SortKey.up_to(sample.n_bins, bins), SortKey(needed, 8 * needed.dtype.itemsize - 1))
    place = scatter("set", jnp.zeros_like(order), order, jnp.arange(len(order), dtype=jnp.int32))
    return WeightedTargets(take_rows(Targets(queries.bin, queries.wanted, needed), order), place, weights.rows)


class FoundSets(NamedTuple):
    """What a search found, and what it left."""

    sets: Sets
    vanished: Array  # [q]: the sets that `with_vanished_sets` must fill in
    any_vanished: Array
    any_sparse: Array | None = None  # If true, nothing was searched, and `search_any` must do it.


def search_unless_sparse(problem: LocalProblem) -> FoundSets:
    """Search by a visit to each row in doubt, unless a bin is too sparse for that."""
    sandwich = problem.sandwich()
    any_sparse = any_of(_sparse_sets(sandwich)) if _can_be_sparse(problem) else None
    searched = _needs_search(sandwich) if any_sparse is None else _needs_search(sandwich) & ~any_sparse
    sets = problem.search(functools.partial(problem.test, sandwich), searched, sandwich.needed <= 0)
    return FoundSets(sets, sandwich.vanished, any_of(sandwich.vanished), any_sparse)


def search_any(problem: LocalProblem) -> FoundSets:
    """Search all sets. In a sparse bin a candidate is ranked against the rows near it, and in any other as usual."""
    if not _can_be_sparse(problem):
        return search_unless_sparse(problem)
    sandwich = problem.sandwich()
    sparse = _sparse_sets(sandwich)
    baseline = unmarked(problem.sample.kernel, problem.sums.scores)
    orders = TwoOrders.of(problem.sample, baseline, problem.row_weights, any_of(sparse))
    test_of = functools.partial(_test_with_sparse, problem, without_rows(sandwich, sparse), orders, sparse)
    sets = problem.search(test_of, _needs_search(sandwich), sandwich.needed <= 0)
    return FoundSets(sets, sandwich.vanished, any_of(sandwich.vanished))


def _needs_search(sandwich: Sandwich) -> Bool[Array, " q"]:
    return (sandwich.needed > 0) & ~sandwich.vanished


def _can_be_sparse(problem: LocalProblem) -> bool:
    """Whether a sparse bin needs a way of its own. Only an exact set has rows in doubt, and a small sample has few."""
    return problem.request.method == "exact" and problem.sample.most_rows > DIRECT_ROWS


def _sparse_sets(sandwich: Sandwich) -> Bool[Array, " q"]:
    return _needs_search(sandwich) & is_sparse(sandwich)


def _test_with_sparse(
    problem: LocalProblem, sandwich: Sandwich, orders: TwoOrders, sparse: Array, number: Int[Array, ""]
) -> RankTest:
    return orders.test(problem.test(sandwich, number), take(sparse, number), take(sandwich.needed, number))


def with_vanished_sets(problem: LocalProblem, vanished: Bool[Array, " q"], sets: Sets) -> Sets:
    """Put in the sets whose k-th score has vanished: all y near enough to a row."""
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


def solve_nested(solve: Callable[[Array], Sets], chain: Int[Array, " q"], wanted: Bool[Array, " q"]) -> Sets:
    """`solve(numbers)` for all sets, which shrink from one to the next as long as `chain` stays the same.

    Each round settles every fourth of the sets between those of the round before, and solves only those whose settled
    neighbours differ. Any other takes its left neighbour's set, which holds its own.
    """
    n_sets = len(chain)
    number = jnp.arange(n_sets, dtype=jnp.int32)
    tile = current_plan().sets // 8
    if n_sets <= tile:
        return solve(number)
    solve = jax.jit(solve)  # so that it is traced once, for its shapes and for the loop
    rounds = math.ceil(math.log2(n_sets / tile) / _STRIDE_BITS) + 1

    def settle(turn: Array, sets: Sets) -> Sets:
        stride = jnp.int32(1) << (_STRIDE_BITS * (rounds - 1 - turn))
        left = number - number % (stride << _STRIDE_BITS)
        right = left + (stride << _STRIDE_BITS)
        on_left = take_rows(sets, left)
        in_one_chain = (right < n_sets) & (take(chain, left) == take(chain, right))
        known = (number == left) | (in_one_chain & _are_equal(on_left, take_rows(sets, right)))
        unknown = wanted & (number % stride == 0) & ((turn == 0) | ~known)
        return update_where(unknown, solve, on_left, tile)

    shapes = jax.eval_shape(solve, number[:tile])
    empty = jax.tree.map(lambda leaf: jnp.zeros((n_sets, *leaf.shape[1:]), leaf.dtype), shapes)
    return fold(settle, empty, rounds, 1, rounds)


def _are_equal(first: Sets, second: Sets) -> Bool[Array, " q"]:
    same_ends = (first.lower == second.lower) & (first.upper == second.upper)
    return same_ends.all(axis=1) & (first.merged == second.merged)
