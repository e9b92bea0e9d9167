"""The local score of section 3.2: the density of y within a bin of x."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    branch,
    current_plan,
    distinct,
    heavy_program,
    map_tiles,
    program,
    pytree,
    search,
    sizes,
    staged,
    take,
    tracing_with,
)
from cops_jax._conformity import isolated
from cops_jax._conformity.sandwich import Sandwich
from cops_jax._conformity.score import Queries, Request, Sample, below_and_tied
from cops_jax._conformity.sparse import TwoOrders, is_sparse
from cops_jax._density import DIRECT_ROWS, GAUSSIAN, KernelSum, Sources, leave_one_out, points_per_step, slack
from cops_jax._level_sets import NODES, AugmentedScores, RankedRows, RankTest, Sets, level_sets


@pytree
class LocalScore:
    """The kernel sums of every bin, and each row's leave-one-out sum."""

    sources: tuple[Sources, ...]
    scores: Array  # [n]

    @staticmethod
    def fit(sample: Sample) -> "LocalScore":
        fitted = leave_one_out(sample.y, sample.bin, sample.h, kernel=sample.kernel, most_rows=sample.most_rows)
        return LocalScore(*fitted)

    def sets(self, sample: Sample, queries: Queries, request: Request) -> tuple[Sets, Array | None]:
        if len(queries.bin) < sample.n_bins:
            return bin_sets(self, sample, request, queries.bin), None
        return bin_sets(self, sample, request, None), queries.bin

    def ranks(self, sample: Sample, queries: Queries, y: Float[Array, "#q G"]) -> tuple[Array, Array]:
        kernel, rows = sample.kernel, sizes(sample.bin, sample.n_bins)
        marked = self.marked_scores(sample)
        (marked, values), before, start = distinct(sample.rank_bins, sample.n_bins, sample.weight, marked, sample.y)
        level = isolated.levels(kernel, marked)

        def scores(i: Array) -> AugmentedScores:
            return AugmentedScores(take(values, i), take(level, i), take(before, i + 1) - take(before, i))

        def rank(own: Array, candidate: Array) -> Array:
            density, first = self.density(sample, own), take(start, own)
            total, gap = density(candidate, lean=1), density.gap(candidate)
            # K lies in [lowest, 1], so only rows whose score is that near to the total are in doubt.
            ends = jnp.concatenate([total - 1 - 2 * slack(total), total - kernel.lowest + 2 * slack(total)])
            beaten, last = search(level, first, take(start, own + 1), ends, right=[False, True])

            def outcomes(some: AugmentedScores, i: Array) -> Array:
                alone = isolated.isolation(take(marked, i), take(rows, own), gap) if kernel is GAUSSIAN else None
                return below_and_tied(density, some, candidate, total, some.y == candidate, alone)

            certain = jnp.pad((take(before, beaten) - take(before, first))[None], (0, 1))
            return RankedRows(scores, beaten, last, len(level)).weigh(outcomes, certain)

        by_bin = len(y) == 1 and sample.n_bins < len(queries.bin)
        bins = jnp.arange(sample.n_bins, dtype=jnp.int32) if by_bin else queries.bin
        bins, y = jnp.broadcast_arrays(bins[:, None], y)
        tile, used = self.per_step(1), None if by_bin else queries.used * y.shape[1]
        found = map_tiles(jax.vmap(rank), bins.ravel(), y.reshape(-1, 1), tile=tile, used=used).reshape(*y.shape, 2)
        found = take(found, queries.bin) if by_bin else found
        return found[..., 0], found[..., 1]

    def density(self, sample: Sample, own: Int[Array, ""]) -> KernelSum:
        return KernelSum(sample.kernel, self.sources, own, take(sample.h, own), sample.most_rows)

    def per_step(self, points: int) -> int:
        """How many groups of so many points one step can sum at."""
        return points_per_step(self.sources, current_plan().pairs // points)

    def marked_scores(self, sample: Sample) -> Float[Array, " n"]:
        """The scores, with those of isolated rows marked."""
        if sample.kernel is not GAUSSIAN:
            return self.scores

        def gap(y: Array, own: Array) -> Array:
            return self.density(sample, own).gap(y[None], skip_own=True)[0]

        gaps = map_tiles(jax.vmap(gap), sample.y, sample.bin, tile=current_plan().pairs // current_plan().fan)
        return jnp.where(isolated.has_vanished(GAUSSIAN, self.scores), -gaps, self.scores)


@staged
def bin_sets(score: LocalScore, sample: Sample, request: Request, bins: Array | None) -> Sets:
    """The sets of these bins, or of all."""
    sets, sandwich, (sparse, any_sparse), any_vanished = _usual_sets(score, sample, request, bins)
    if sparse is not None:
        sets = branch(any_sparse, lambda: _sparse_sets(score, sample, request, bins, sandwich, sparse, sets), sets)
    if sample.kernel is GAUSSIAN:
        sets = branch(any_vanished, lambda: _vanished_sets(score, sample, request, bins, sandwich.vanished, sets), sets)
    return sets


@program
def _usual_sets(
    score: LocalScore, sample: Sample, request: Request, bins: Array | None
) -> tuple[Sets, Sandwich, tuple[Array | None, Array | None], Array]:
    """The sets, but for those of sparse bins and of bins whose k-th score has vanished; and which those are."""
    plan = current_plan()
    small = sample.most_rows <= plan.sorted_rows  # Copies of a small sample are sorted, as it would be alone.
    with tracing_with(dataclasses.replace(plan, sorted_rows=len(sample.y)) if small else plan):
        sandwich = Sandwich.of(sample, score.scores, request)
    searched, sparse = (request.needed > 0) & ~sandwich.vanished, None
    if request.method == "exact" and sample.most_rows > DIRECT_ROWS:
        sparse = searched & is_sparse(sandwich)
        searched &= ~sparse
    sets = _search(score, sample, request, bins, searched, functools.partial(_test, score, sample, request, sandwich))
    return sets, sandwich, (sparse, None if sparse is None else sparse.any()), sandwich.vanished.any()


@heavy_program
def _sparse_sets(
    score: LocalScore,
    sample: Sample,
    request: Request,
    bins: Array | None,
    sandwich: Sandwich,
    sparse: Array,
    sets: Sets,
) -> Sets:
    orders = TwoOrders.of(sample, isolated.levels(sample.kernel, score.scores))

    def test_of(own: Array) -> RankTest:
        test = _test(score, sample, request, sandwich, own)
        return dataclasses.replace(test, ranks=orders.ranks(test.density), needed=take(request.needed, own))

    return _replaced(sets, _for_bins(sparse, bins), _search(score, sample, request, bins, sparse, test_of))


@program
def _vanished_sets(
    score: LocalScore, sample: Sample, request: Request, bins: Array | None, vanished: Array, sets: Sets
) -> Sets:
    found = isolated.around_rows(sample, score.marked_scores(sample), request)
    return _replaced(sets, *jax.tree.map(lambda table: _for_bins(table, bins), (vanished, found)))


def _test(score: LocalScore, sample: Sample, request: Request, sandwich: Sandwich, own: Array) -> RankTest:
    def scores(rows: Array) -> AugmentedScores:
        y, sums, weight = jax.tree.map(lambda column: take(column, rows), (sample.y, score.scores, sample.weight))
        return AugmentedScores(y, isolated.levels(sample.kernel, sums), weight)

    return sandwich.test(score.density(sample, own), own, scores, request)


def _search(
    score: LocalScore,
    sample: Sample,
    request: Request,
    bins: Array | None,
    searched: Bool[Array, " b"],
    test_of: Callable[[Array], RankTest],
) -> Sets:
    options: dict[str, Any] = {"max_intervals": request.max_intervals, "panels_per_step": score.per_step(NODES)}
    solve = functools.partial(level_sets, test_of, bounds=request.bounds, **options)
    columns = jnp.arange(sample.n_bins, dtype=jnp.int32), searched, request.needed <= 0
    return map_tiles(solve, *(_for_bins(column, bins) for column in columns), tile=current_plan().sets)


def _for_bins(table: Array, bins: Array | None) -> Array:
    return table if bins is None else take(table, bins)


def _replaced(sets: Sets, where: Bool[Array, " q"], others: Sets) -> Sets:
    return jax.tree.map(lambda old, new: jax.vmap(jnp.where)(where, new, old), sets, others)
