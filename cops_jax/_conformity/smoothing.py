"""What the scores that smooth over x share: the joint density p(x, y) and the conditional one p(y | x).

Their densities use all rows. Only the ranking is within a bin, with that bin's bandwidth in y.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Float,
    Int,
    count,
    current_plan,
    group,
    map_tiles,
    offsets,
    scatter,
    sizes,
    take,
    when,
    zero_weights,
)
from cops_jax._conformity.isolated import isolation
from cops_jax._conformity.score import Queries, Request, Sample, below_and_tied
from cops_jax._density import KernelSum, SortedRows, WeightedSources, points_per_step
from cops_jax._level_sets import NODES, AugmentedScores, Ranking, RankTest, Sets, Shortlist, level_sets

RowScores: TypeAlias = Callable[[Queries, Array], AugmentedScores]
"""The scores of some rows, for candidates at one query's x."""


def around(sample: Sample, rows: SortedRows, x: Float[Array, " d"]) -> WeightedSources:
    """The rows, weighted for this x."""
    assert sample.x_h is not None
    return WeightedSources.around(rows, x, sample.x_h, sample.kernel)


def density_at(sample: Sample, rows: SortedRows, query: Queries) -> KernelSum:
    """S(y) for one query."""
    return around(sample, rows, query.x).density(take(sample.h, query.bin))


def x_of(sample: Sample, rows: Int[Array, " m"]) -> Float[Array, "d m"]:
    assert sample.x is not None
    return take(sample.x, rows).T


def per_step(sample: Sample, rows: SortedRows, points: int) -> int:
    """How many groups of so many points one step can sum at."""
    return points_per_step((around(sample, rows, rows.x[:, 0]),), current_plan().pairs // points)


def with_all_rows(sample: Sample, most: int) -> int:
    """How many queries to take at once, when each may hold one number per row."""
    return min(max(max(current_plan().pairs, 2**24) // len(sample.y), 8), most)


def at_each_row(
    sample: Sample, compute: Callable[[WeightedSources, Array, Array], Array], *, holds_all_rows: bool = False
) -> tuple[SortedRows, Array]:
    """The sorted rows, and `compute(sources, h, y)` at each row that is in use."""
    assert sample.x is not None
    used = sample.bin < sample.n_bins
    rows, order = SortedRows.of(sample.x, sample.y, used)

    def at(x: Array, y: Array, own: Array) -> Array:
        return compute(around(sample, rows, x), take(sample.h, own), y)

    # Rows in order of y visit much the same sources, which keeps a tile's loop short.
    tile = with_all_rows(sample, per_step(sample, rows, 1)) if holds_all_rows else per_step(sample, rows, 1)
    found = map_tiles(jax.vmap(at), rows.x.T, rows.y, take(sample.bin, order), tile=tile, used=count(used))
    return rows, scatter("set", jnp.zeros_like(found), order, found)


def search_sets(
    sample: Sample,
    rows: SortedRows,
    request: Request,
    ranking: Ranking,
    test_of: Callable[[Queries], RankTest],
    queries: Queries,
) -> Sets:
    """The sets of the wanted queries of a tile."""
    whole = take(ranking.needed, queries.group) <= 0
    options = {"max_intervals": request.max_intervals, "panels_per_step": per_step(sample, rows, NODES)}
    return level_sets(test_of, queries, queries.wanted & ~whole, whole, request.bounds, **options)


def ranks_in_bin(
    sample: Sample,
    rows: SortedRows,
    queries: Queries,
    y: Float[Array, "#q G"],
    weight: Array | None,
    scores: RowScores,
    marked: Array | None,
) -> tuple[Array, Array]:
    """Rank candidates against all rows of their bin. The `marked` scores are given if they can mark isolated rows."""
    start = offsets(sizes(sample.rank_bins, sample.n_bins))
    members = group(sample.rank_bins, sample.rank_bins < sample.n_bins, start)

    def rank(number: Array, candidate: Array) -> Array:
        query = jax.tree.map(lambda leaf: take(leaf, number), queries)
        density = density_at(sample, rows, query)
        total = density(candidate, lean=1)
        if marked is not None:
            sources = around(sample, rows, query.x)
            gap = when(total[0] < 2, lambda: sources.gap(candidate[0], density.h), jnp.zeros((), total.dtype))

        def outcomes(some: AugmentedScores, places: Array) -> Array:
            own = take(members, places)
            same = (some.y == candidate) & (x_of(sample, own) == query.x[:, None]).all(axis=0)
            alone = None if marked is None else isolation(take(marked, own), rows.start[1], gap)
            return below_and_tied(density, some, candidate, total, same, alone)

        in_bin = Shortlist(members, weight, start[:-1], start[1:], start[1:]).in_group(
            query.bin, lambda own: scores(query, own)
        )
        return in_bin.weigh(outcomes, zero_weights(2, weight), tile=around(sample, rows, query.x).tile)

    numbers, y = jnp.broadcast_arrays(jnp.arange(len(queries.bin), dtype=jnp.int32)[:, None], y)
    tile, used = with_all_rows(sample, per_step(sample, rows, 1)), queries.used * y.shape[1]
    found = map_tiles(jax.vmap(rank), numbers.ravel(), y.reshape(-1, 1), tile=tile, used=used).reshape(*y.shape, 2)
    return found[..., 0], found[..., 1]
