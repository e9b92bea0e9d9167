"""The sets of the local score: one for each bin, or with weights one for each query.

Three programs share the work. The usual one searches most sets. Those of sparse bins, and those whose
k-th score has vanished, are rare, and have programs of their own.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax import _base as base
from cops_jax._base import Bool, Key, branch, current_plan, heavy_program, program, staged, take
from cops_jax._conformity import isolated
from cops_jax._conformity.local_sums import LocalSums
from cops_jax._conformity.sandwich import Sandwich
from cops_jax._conformity.score import Queries, Request, Sample
from cops_jax._conformity.sparse import TwoOrders, is_sparse
from cops_jax._density import DIRECT_ROWS, GAUSSIAN
from cops_jax._level_sets import NODES, AugmentedScores, Magnitudes, Ranking, RankTest, Sets, level_sets

_STRIDE_BITS = 2


@staged
def local_sets(sums: LocalSums, sample: Sample, request: Request, queries: Queries | None) -> Sets:
    """The sets of these queries, or of all bins. Weighted queries must come from `by_needed_weight`."""
    problem = sums, sample, request, queries
    usual = _usual_sets if sample.weight is None else _usual_weighted_sets
    sets, sandwich, sparse, (any_sparse, any_vanished) = usual(*problem)
    if sparse is not None:
        sets = branch(any_sparse, lambda: _sparse_sets(*problem, sandwich, sparse, sets), sets)
    if sample.kernel is GAUSSIAN:
        sets = branch(any_vanished, lambda: _vanished_sets(*problem, sandwich.vanished, sets), sets)
    return sets


@program
def by_needed_weight(sample: Sample, queries: Queries, request: Request) -> tuple[Queries, Array]:
    """The queries in order of bin and of the weight that their members must beat, and the new place of each."""
    needed = sample.weights().needed(Magnitudes.of(queries.weight), queries.bin, request.alpha)
    bins = jnp.where(queries.wanted, queries.bin, sample.n_bins)
    order = base.order_by(Key.up_to(sample.n_bins, bins), Key(needed, 8 * needed.dtype.itemsize - 1))
    place = base.scatter("set", jnp.zeros_like(order), order, jnp.arange(len(order), dtype=jnp.int32))
    return jax.tree.map(lambda column: take(column, order), queries._replace(needed=needed)), place


def _sandwich(sample: Sample, scores: Array, request: Request, queries: Queries | None) -> Sandwich:
    """With an entry for each set that is wanted."""
    if queries is not None and sample.weight is not None:
        ranking = Ranking(sample.rank_bins, sample.weights().rows, jnp.where(queries.wanted, queries.needed, 0))
        return Sandwich.by_search(sample.kernel, scores, ranking, queries.bin, sample.n_bins, request.method)
    plan = current_plan()
    small = sample.most_rows <= plan.sorted_rows  # Copies of a small sample are sorted, as it would be alone.
    with base.tracing_with(dataclasses.replace(plan, sorted_rows=len(sample.y)) if small else plan):
        found = Sandwich.of(sample.kernel, scores, Ranking(sample.rank_bins, None, request.needed), request.method)
    return found if queries is None else found.of_groups(queries.bin)


def _bins(sample: Sample, queries: Queries | None) -> Array:
    return jnp.arange(sample.n_bins, dtype=jnp.int32) if queries is None else queries.bin


def _usual(
    sums: LocalSums, sample: Sample, request: Request, queries: Queries | None
) -> tuple[Sets, Sandwich, Array | None, tuple[Array | None, Array]]:
    """The sets but for the rare ones; which are sparse; and whether any is sparse, and whether any has vanished."""
    sandwich = _sandwich(sample, sums.scores, request, queries)
    searched, sparse = (sandwich.needed > 0) & ~sandwich.vanished, None
    if request.method == "exact" and sample.most_rows > DIRECT_ROWS:
        sparse = searched & is_sparse(sandwich)
        searched &= ~sparse
    test_of = functools.partial(_test, sums, sample, request, queries, sandwich)
    sets = _search(sums, sample, request, queries, searched, sandwich.needed <= 0, test_of)
    return sets, sandwich, sparse, (None if sparse is None else sparse.any(), sandwich.vanished.any())


# With weights there is a search for each distinct query, which is long however few the rows are.
_usual_sets, _usual_weighted_sets = program(_usual), heavy_program(_usual)


@heavy_program
def _sparse_sets(
    sums: LocalSums,
    sample: Sample,
    request: Request,
    queries: Queries | None,
    sandwich: Sandwich,
    sparse: Bool[Array, " q"],
    sets: Sets,
) -> Sets:
    weight = None if sample.weight is None else sample.weights().rows
    orders = TwoOrders.of(sample, isolated.levels(sample.kernel, sums.scores), weight)

    def test_of(number: Array) -> RankTest:
        test = _test(sums, sample, request, queries, sandwich, number)
        return dataclasses.replace(test, ranks=orders.ranks(test.density), needed=take(sandwich.needed, number))

    return _replaced(sets, sparse, _search(sums, sample, request, queries, sparse, jnp.zeros_like(sparse), test_of))


@program
def _vanished_sets(
    sums: LocalSums, sample: Sample, request: Request, queries: Queries | None, vanished: Array, sets: Sets
) -> Sets:
    kth = _sandwich(sample, sums.marked_scores(sample), dataclasses.replace(request, method="sandwich"), queries).kth
    return _replaced(sets, vanished, isolated.around_rows(sample, _bins(sample, queries), kth, request))


def _test(
    sums: LocalSums, sample: Sample, request: Request, queries: Queries | None, sandwich: Sandwich, number: Array
) -> RankTest:
    def scores(rows: Array) -> AugmentedScores:
        return AugmentedScores(take(sample.y, rows), isolated.levels(sample.kernel, take(sums.scores, rows)))

    own = number if queries is None else take(queries.bin, number)
    return sandwich.test(sums.density(sample, own), number, scores, request.method)


def _search(
    sums: LocalSums,
    sample: Sample,
    request: Request,
    queries: Queries | None,
    searched: Bool[Array, " q"],
    whole: Bool[Array, " q"],
    test_of: Callable[[Array], RankTest],
) -> Sets:
    options: dict[str, Any] = {"max_intervals": request.max_intervals, "panels_per_step": sums.per_step(NODES)}
    solve = functools.partial(level_sets, test_of, bounds=request.bounds, **options)
    columns = jnp.arange(len(searched), dtype=jnp.int32), searched, whole
    if queries is None or sample.weight is None:
        return base.map_tiles(solve, *columns, tile=current_plan().sets)
    # Sets that are left to another program must not pass for equal to their neighbours.
    run = jnp.where(queries.wanted & (searched | whole), queries.bin, sample.n_bins)
    run = jnp.cumsum(run != jnp.roll(run, 1), dtype=jnp.int32)
    return _by_bisection(lambda some: solve(*(take(column, some) for column in columns)), run, queries.wanted)


def _by_bisection(solve: Callable[[Array], Sets], run: Array, wanted: Array) -> Sets:
    """Solve few of many sets that shrink along each run: between two equal sets, all are the same.

    Each round settles a finer lattice of the sets, and solves only those whose neighbours differ.
    """
    number, tile = jnp.arange(len(run), dtype=jnp.int32), current_plan().sets // 8
    if len(run) <= tile:
        return solve(number)
    solve, rounds = jax.jit(solve), math.ceil(math.log2(len(run) / tile) / _STRIDE_BITS) + 1

    def settle(i: Array, sets: Sets) -> Sets:
        stride = jnp.int32(1) << (_STRIDE_BITS * (rounds - 1 - i))
        left = number - number % (stride << _STRIDE_BITS)
        right = left + (stride << _STRIDE_BITS)
        before, after = (jax.tree.map(lambda column, side=side: take(column, side), sets) for side in (left, right))
        same = ((before.lower == after.lower) & (before.upper == after.upper)).all(axis=1)
        same &= (before.merged == after.merged) & (take(run, left) == take(run, right)) & (right < len(run))
        unknown = wanted & (number % stride == 0) & ((i == 0) | ((number != left) & ~same))
        return base.update_where(unknown, solve, before, tile)

    empty = jax.tree.map(lambda s: jnp.zeros((len(run), *s.shape[1:]), s.dtype), jax.eval_shape(solve, number[:tile]))
    return base.fold(settle, empty, rounds, 1, rounds)


def _replaced(sets: Sets, where: Bool[Array, " q"], others: Sets) -> Sets:
    return jax.tree.map(lambda old, new: jax.vmap(jnp.where)(where, new, old), sets, others)
