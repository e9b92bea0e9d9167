"""How the scores that smooth over x rank: by bin, or with weights that are each query's own."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from cops_jax._base import current_plan, map_tiles
from cops_jax._conformity.score import Queries, Request, Sample
from cops_jax._density import GAUSSIAN
from cops_jax._level_sets import Ranking, Sets, Weights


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
    size, own = len(queries.bin), queries.weight
    rows = jnp.broadcast_to(jnp.ones_like(sample.y) if sample.weight is None else sample.weight, (size, len(sample.y)))
    if queries.centre is not None:
        assert sample.x is not None
        centre, width = list(queries.centre.T), list(request.neighbourhood)
        rows *= GAUSSIAN.product(list(sample.x.T[:, None]), [column[:, None] for column in centre], width, 0)
        own *= GAUSSIAN.product(list(queries.x.T), centre, width, 0)
    in_bin = (sample.rank_bins[None] == queries.bin[:, None]) & queries.wanted[:, None]
    group: Array = jnp.where(in_bin, queries.group[:, None], size).ravel()
    weights = Weights.of(rows.ravel(), group, size)
    return Ranking(group, weights.rows, weights.needed(own, queries.group, request.alpha))
