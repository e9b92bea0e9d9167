"""How the scores that smooth over x rank: by bin, or with weights that are each query's own."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import current_plan, map_tiles
from cops_jax._conformity.score import Queries, Request, Sample
from cops_jax._density import square_distance
from cops_jax._level_sets import Magnitudes, Ranking, Sets, Weights


def solve_in_tiles(
    sample: Sample,
    queries: Queries,
    request: Request,
    solver: Callable[[Ranking], Callable[[Queries], Sets]],
    tile: int,
) -> Sets:
    """Each query's set. `solver(ranking)` solves a tile of queries, each of which is ranked in its `group`."""
    if queries.weight is None:
        solve = solver(Ranking(sample.rank_bins, None, request.needed))
        return map_tiles(solve, queries._replace(group=queries.bin), tile=tile, used=queries.used)

    def solve_weighted(some: Queries) -> Sets:
        some = some._replace(group=jnp.arange(len(some.bin), dtype=jnp.int32))
        return solver(_own_ranking(sample, some, request))(some)

    rows = min(current_plan().pairs, current_plan().trial_rows)
    return map_tiles(solve_weighted, queries, tile=min(max(rows // len(sample.y), 8), tile), used=queries.used)


def _own_ranking(sample: Sample, queries: Queries, request: Request) -> Ranking:
    """A copy of the rows for each query, in which those of its bin have the weights that it gives them."""
    size = len(queries.bin)
    given = jnp.ones_like(sample.y) if sample.weight is None else sample.weight
    rows = Magnitudes.of(jnp.broadcast_to(given, (size, len(given))))
    own = Magnitudes.of(queries.weight)
    if queries.centre is not None:
        assert sample.x is not None
        width = list(request.neighbourhood)
        to_rows = square_distance(list(sample.x.T[:, None]), list(queries.centre.T[:, :, None]), width)
        to_queries = square_distance(list(queries.x.T), list(queries.centre.T), width)
        rows = rows.faded(to_rows, len(width))
        own = own.faded(to_queries, len(width))
    in_bin = (sample.rank_bins[None] == queries.bin[:, None]) & queries.wanted[:, None]
    group: Array = jnp.where(in_bin, queries.group[:, None], size).ravel()
    weights = Weights.of(jax.tree.map(jnp.ravel, rows), group, size)
    return Ranking(group, weights.rows, weights.needed(own, queries.group, request.alpha))
