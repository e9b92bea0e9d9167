"""The local score of section 3.2: the density of y within a bin of x."""

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import (
    Float,
    distinct,
    map_tiles,
    pytree,
    search,
    sizes,
    take,
)
from cops_jax._conformity import isolated
from cops_jax._conformity.local_sets import by_needed_weight, local_sets
from cops_jax._conformity.local_sums import LocalSums
from cops_jax._conformity.score import Queries, Request, Sample, below_and_tied
from cops_jax._density import GAUSSIAN, leave_one_out, slack
from cops_jax._level_sets import AugmentedScores, RankedRows, Sets


@pytree
class LocalScore(LocalSums):
    """The local score, fitted."""

    @staticmethod
    def fit(sample: Sample) -> "LocalScore":
        fitted = leave_one_out(sample.y, sample.bin, sample.h, kernel=sample.kernel, most_rows=sample.most_rows)
        return LocalScore(*fitted)

    def sets(self, sample: Sample, queries: Queries, request: Request) -> tuple[Sets, Array | None]:
        if sample.weight is not None:
            queries, place = by_needed_weight(sample, queries, request)
            return local_sets(self, sample, request, queries), place
        if len(queries.bin) < sample.n_bins:
            return local_sets(self, sample, request, queries), None
        return local_sets(self, sample, request, None), queries.bin

    def ranks(
        self, sample: Sample, queries: Queries, y: Float[Array, "#q G"], weight: Array | None
    ) -> tuple[Array, Array]:
        kernel, rows = sample.kernel, sizes(sample.bin, sample.n_bins)
        marked = self.marked_scores(sample)
        (marked, values), before, start = distinct(sample.rank_bins, sample.n_bins, weight, marked, sample.y)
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
