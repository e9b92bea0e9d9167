"""How the smooth scores rank: by bin, or with weights that are each query's own."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    current_plan,
    map_tiles,
    offsets,
    rows_by_segment,
    sizes,
    take,
    take_rows,
    when,
    zero_weights,
)
from cops_jax._core.conformity.interface import Queries, Request, Sample
from cops_jax._core.conformity.isolated import Isolation, radius_if_isolated
from cops_jax._core.conformity.smooth.density import JointDensity
from cops_jax._core.conformity.ties import below_and_tied
from cops_jax._core.density import square_distance
from cops_jax._core.level_sets import NODES, RankTest, Sets, level_sets
from cops_jax._core.ranks import AugmentedScores, Beaten, Magnitudes, Ranking, Shortlist, Weights

Solve: TypeAlias = Callable[[Queries, Array], Sets]
"""The sets of a tile of queries, given the group in which each is ranked."""


def solve_in_tiles(
    sample: Sample, queries: Queries, request: Request, solver: Callable[[Ranking], Solve], tile: int
) -> Sets:
    """Each query's set. Without weights the groups are the bins. With them, each query has a group of its own."""
    if queries.weight is None:
        solve = solver(Ranking(sample.rank_bins, None, request.needed))
        return map_tiles(solve, queries, queries.bin, tile=tile, used=queries.n_used)

    def solve_weighted(some: Queries) -> Sets:
        groups = jnp.arange(len(some.bin), dtype=jnp.int32)
        return solver(_weighted_ranking(sample, some, groups, request))(some, groups)

    copies = min(current_plan().pairs, current_plan().trial_rows) // len(sample.y)
    return map_tiles(solve_weighted, queries, tile=min(max(copies, 8), tile), used=queries.n_used)


def _weighted_ranking(sample: Sample, queries: Queries, groups: Int[Array, " q"], request: Request) -> Ranking:
    """A copy of the rows for each query, in which those of its bin have the weights that it gives them."""
    n_groups = len(groups)
    given = jnp.ones_like(sample.y) if sample.weight is None else sample.weight
    rows = Magnitudes.of(jnp.broadcast_to(given, (n_groups, len(given))))
    own = queries.magnitudes()
    if request.neighbourhood is not None:
        # Each row, and the query too, counts by exp(-|x - centre|^2 / (2 width^2)).
        assert sample.x is not None
        assert queries.x is not None
        assert queries.centre is not None
        width = list(request.neighbourhood)
        to_rows = square_distance(list(sample.x.T[:, None]), list(queries.centre.T[:, :, None]), width)
        to_queries = square_distance(list(queries.x.T), list(queries.centre.T), width)
        rows = rows.faded(to_rows, len(width))
        own = own.faded(to_queries, len(width))
    in_bin = (sample.rank_bins[None] == queries.bin[:, None]) & queries.wanted[:, None]
    group: Array = jnp.where(in_bin, groups[:, None], n_groups).ravel()
    weights = Weights.of(jax.tree.map(jnp.ravel, rows), group, n_groups)
    return Ranking(group, weights.rows, weights.needed(own, groups, request.alpha))


def search_sets(
    joint: JointDensity,
    request: Request,
    test_of: Callable[[Any], RankTest],
    queries: Any,
    wanted: Bool[Array, " q"],
    needed: Int[Array, " q"],
) -> Sets:
    """The sets of the wanted queries of a tile. One that needs no weight is the whole line."""
    whole = needed <= 0
    return level_sets(
        test_of,
        queries,
        wanted & ~whole,
        whole,
        request.bounds,
        max_intervals=request.max_intervals,
        panels_per_step=joint.per_step(NODES),
    )


def rows_by_bin(sample: Sample, weight: Array | None) -> Shortlist:
    """All ranked rows, since any may be in doubt for some candidate."""
    start = offsets(sizes(sample.rank_bins, sample.n_bins))
    by_bin = rows_by_segment(sample.rank_bins, sample.rank_bins < sample.n_bins, start)
    return Shortlist(by_bin, weight, start[:-1], start[1:], start[1:])


def beaten_in_bin(
    joint: JointDensity,
    ranked: Shortlist,
    queries: Queries,
    y: Float[Array, "#q G"],
    scores_of: Callable[[Array, Array], AugmentedScores],
    marked: Array | None,
) -> Beaten:
    """Rank candidates against all rows of their bin.

    `scores_of(number, rows)` scores rows at the x of one query. `marked` scores are given if rows can be isolated.
    """
    radii = None if marked is None else radius_if_isolated(marked, joint.rows.n_used)

    def rank(number: Array, candidate: Array) -> Array:
        query = take_rows(queries, number)
        sources = joint.around(query.x)
        density = joint.at(query)
        height = density(candidate, lean=1)
        if marked is not None:
            # With S >= 2 the candidate beats every isolated row, as a gap of 0 says too.
            gap = when(height[0] < 2, lambda: sources.gap(candidate[0], density.h), jnp.zeros((), height.dtype))

        def outcomes(some: AugmentedScores, places: Array) -> Array:
            rows = take(ranked.rows, places)
            same = (some.y == candidate) & (joint.x_of(rows) == sources.query[:, None]).all(axis=0)
            isolation = None if radii is None else Isolation.of(take(radii, rows), gap)
            return below_and_tied(density, some, candidate, height, same, isolation)

        in_bin = ranked.in_group(query.bin, lambda rows: scores_of(number, rows))
        return in_bin.weigh(outcomes, zero_weights(2, ranked.weight), tile=sources.tile)

    numbers, y = jnp.broadcast_arrays(jnp.arange(len(queries.bin), dtype=jnp.int32)[:, None], y)
    tile = joint.limited(joint.per_step(1))
    found = map_tiles(jax.vmap(rank), numbers.ravel(), y.reshape(-1, 1), tile=tile, used=queries.n_used * y.shape[1])
    return Beaten(found[:, 0].reshape(y.shape), found[:, 1].reshape(y.shape))
