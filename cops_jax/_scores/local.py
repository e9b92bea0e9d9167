"""The local score of section 3.2: the density of y within a bin of x."""

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._kernels import GAUSSIAN, Profile
from cops_jax._loops import bisect, map_tiles, take
from cops_jax._pytree import pytree
from cops_jax._ranks import slack
from cops_jax._scores.base import Sample, Smoothing
from cops_jax._scores.kernel_sum import SumRanking, compare, levels
from cops_jax._segments import distinct
from cops_jax._sets import Sets
from cops_jax._solver.march import dilate
from cops_jax._solver.outline import Outline
from cops_jax._solver.rivals import Rivals, Terms
from cops_jax._sums.density import Density
from cops_jax._sums.leave_one_out import leave_one_out
from cops_jax._sums.sources import Sources


@pytree
class LocalScore:
    """The kernel sums of every bin, and each row's leave-one-out score."""

    sources: tuple[Sources, ...]
    scores: Array  # [n]

    @classmethod
    def fit(cls, kernel: Profile, sample: Sample, smoothing: Smoothing) -> "LocalScore":
        return cls(*leave_one_out(kernel, sample.y, sample.bin, smoothing.h))

    def counts(
        self, kernel: Profile, sample: Sample, smoothing: Smoothing, x: Array, bins: Array, y: Array
    ) -> tuple[Array, Array]:
        n_bins = len(smoothing.h)
        (scores, values), before, start = distinct(sample.rank_bin, n_bins, self.scores, sample.y)
        level = levels(kernel, scores)

        def rank(segment: Array, candidate: Array) -> Array:
            density = Density(kernel, self.sources, segment, take(smoothing.h, segment))
            total = density(candidate, lean=1)
            # K lies in [lowest, 1], so only rows whose score is that near to the total are in doubt.
            first, stop = take(start, segment), take(start, segment + 1)
            beaten = bisect(level, first, stop, total - 1 - 2 * slack(total))
            last = bisect(level, first, stop, total - kernel.lowest + 2 * slack(total), right=True)
            rivals = Rivals(lambda i: Terms(take(values, i), take(level, i)), beaten, last, 16)
            gap = density.gap(candidate) if kernel is GAUSSIAN else total

            def votes(terms: Terms, i: Array) -> Array:
                same = terms.position == candidate
                verdicts = compare(density, terms, take(scores, i), candidate, total, gap, same)
                return verdicts * (take(before, i + 1) - take(before, i))[None]

            return rivals.tally(votes, (2,)).at[0].add(take(before, beaten) - take(before, first))

        per_bin = len(y) == 1 and n_bins < len(bins)
        segments = jnp.arange(n_bins + 1, dtype=jnp.int32) if per_bin else bins
        segments, y = jnp.broadcast_arrays(segments[:, None], y)
        found = map_tiles(rank, segments.ravel(), y.ravel(), tile=4096).reshape(*y.shape, 2)
        found = take(found, bins) if per_bin else found
        return found[..., 0], found[..., 1]

    def sets(
        self,
        kernel: Profile,
        sample: Sample,
        smoothing: Smoothing,
        x: Array,
        bins: Array,
        k: Array,
        bounds: Array,
        method: str,
        max_intervals: int,
    ) -> Sets:
        ranking = SumRanking.build(kernel, self.scores, sample.rank_bin, k, method)

        def terms(row: Array) -> Terms:
            return Terms(take(sample.y, row), levels(kernel, take(self.scores, row)))

        def solve(segment: Array) -> Sets:
            density = Density(kernel, self.sources, segment, take(smoothing.h, segment))

            def around_rows(radius: Array, outline: Outline, wanted: Array) -> Outline:
                return dilate(density, radius * density.h, outline, wanted)

            outline = Outline.empty(bounds, max_intervals)
            return ranking.solve(segment, density, terms, around_rows, outline).finish()

        if len(bins) < len(k):
            return map_tiles(solve, bins, tile=128)
        solved = map_tiles(solve, jnp.arange(len(k), dtype=jnp.int32), tile=128)
        return jax.tree.map(lambda table: take(table, bins), solved)
