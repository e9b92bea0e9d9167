"""What the smooth scores share: the joint kernel sum at any x, and ranks by bin or with each query's own weights."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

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
    scatter,
    sizes,
    take,
    take_rows,
    when,
    zero_weights,
)
from cops_jax._core.conformity.interface import Queries, Request, Sample
from cops_jax._core.conformity.isolated import Isolation, below_and_tied, radius_if_isolated
from cops_jax._core.density import (
    GAUSSIAN,
    KernelSum,
    NearbySources,
    Plane,
    PlaneSum,
    Profile,
    SortedRows,
    plane_of,
    points_per_step,
    square_distance,
)
from cops_jax._core.level_sets import NODES, RankTest, Sets, level_sets
from cops_jax._core.ranks import AugmentedScores, Beaten, Magnitudes, Ranking, Shortlist, Weights

Solve: TypeAlias = Callable[[Queries, Array], Sets]
"""The sets of a tile of queries, given the group in which each is ranked."""


class JointDensity(NamedTuple):
    """S(x, y), the sum over all rows of K((x - X_i) / h_x) K((y - Y_i) / h)."""

    sample: Sample
    rows: SortedRows
    plane: Plane | None = None  # Without one, a sum visits every row in reach.

    def around(self, x: Array | None) -> NearbySources:
        """The rows, as seen from this x."""
        assert x is not None
        assert self.sample.x_h is not None
        return NearbySources.around(self.rows, x, self.sample.x_h, self.sample.kernel)

    def at(self, query: Queries) -> KernelSum:
        """S(y) at one query's x."""
        sources = self.around(query.x)
        h = take(self.sample.h, query.bin)
        if self.plane is None:
            return sources.density(h)
        return PlaneSum(GAUSSIAN, (sources,), jnp.int32(0), h, len(self.rows.y), self.plane, sources.query[0])

    def x_of(self, rows: Int[Array, " m"]) -> Float[Array, "d m"]:
        return take(self.sample.x, rows).T

    def per_step(self, points: int) -> int:
        """How many sums at so many points one step can take."""
        if self.plane is not None:
            return self.plane.per_step()
        return points_per_step((self.around(self.rows.x[:, 0]),), current_plan().pairs // points)

    def limited(self, tile: int) -> int:
        """A tile that is small enough for each of its queries to hold one number per row."""
        numbers = max(current_plan().pairs, 2**24)
        return min(max(numbers // len(self.sample.y), 8), tile)


def at_each_row(
    sample: Sample, compute: Callable[[NearbySources, Array, Array], Array], *, holds_all_rows: bool = False
) -> tuple[SortedRows, Array]:
    """The sorted rows, and `compute(sources, h, y)` at each row that is in use."""
    assert sample.x is not None
    rows, order = SortedRows.of(sample.x, sample.y, sample.bin < sample.n_bins)
    joint = JointDensity(sample, rows)

    def at(x: Array, y: Array, bin: Array) -> Array:
        return compute(joint.around(x), take(sample.h, bin), y)

    # Rows in order of y visit much the same sources, which keeps a tile's loop short.
    tile = joint.limited(joint.per_step(1)) if holds_all_rows else joint.per_step(1)
    found = map_tiles(jax.vmap(at), rows.x.T, rows.y, take(sample.bin, order), tile=tile, used=rows.n_used)
    return rows, scatter("set", jnp.zeros_like(found), order, found)


def is_linear(columns: int, kernel: Profile) -> bool:
    """Whether the smooth scores take time linear in the rows."""
    return columns == 1 and kernel is GAUSSIAN


def needs_plane(sample: Sample) -> bool:
    assert sample.x is not None
    return is_linear(sample.x.shape[1], sample.kernel) and len(sample.y) > current_plan().paired_rows


class OnPlane(NamedTuple):
    """A sample of one covariate, in order of y."""

    rows: SortedRows
    order: Array  # [n]: where each row came from
    h: Array  # [n]
    plane: Plane
    sums: Array  # [n]: S at each row, itself included

    @classmethod
    def of(cls, sample: Sample) -> "OnPlane":
        assert sample.x is not None
        assert sample.x_h is not None
        rows, order = SortedRows.of(sample.x, sample.y, sample.bin < sample.n_bins)
        h = take(sample.h, take(sample.bin, order))
        return cls(rows, order, h, *plane_of(rows, h, sample.x_h[0]))

    def as_given(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        """Put values of the sorted rows back into the order of the sample."""
        return scatter("set", jnp.zeros_like(values), self.order, values)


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
