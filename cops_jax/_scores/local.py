"""The local score of section 3.2: the density of y within a bin of x."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._kernels import GAUSSIAN
from cops_jax._loops import bisect, map_blocks, map_tiles, take
from cops_jax._pytree import pytree
from cops_jax._ranks import slack
from cops_jax._scores.base import Lane, Request, Setting, compare
from cops_jax._scores.kernel_sum import SumRanking, levels, underflow_guard
from cops_jax._segments import distinct
from cops_jax._sets import Sets
from cops_jax._solver.outline import Outline
from cops_jax._solver.rivals import Rivals, Terms
from cops_jax._sums.density import Density
from cops_jax._sums.leave_one_out import leave_one_out
from cops_jax._sums.sources import Sources


@pytree
class LocalScore:
    """The kernel sums of every bin, and each row's leave-one-out sum."""

    sources: tuple[Sources, ...]
    scores: Array  # [n]

    @classmethod
    def fit(cls, setting: Setting) -> "LocalScore":
        return cls(*leave_one_out(setting.kernel, setting.y, setting.bin, setting.h))

    def _density(self, setting: Setting, lane: Lane) -> Density:
        return Density(setting.kernel, self.sources, lane.bin, take(setting.h, lane.bin))

    def counts(self, setting: Setting, lanes: Lane, y: Array) -> tuple[Array, Array]:
        kernel, n_bins = setting.kernel, len(setting.h)
        (scores, values), before, start = distinct(setting.rank_bins, n_bins, self.scores, setting.y)
        level = levels(kernel, scores)

        def rank(segment: Array, candidate: Array) -> Array:
            density = self._density(setting, Lane(segment))
            total = density(candidate, lean=1)
            # K lies in [lowest, 1], so only rows whose score is that near to the total are in doubt.
            first, stop = take(start, segment), take(start, segment + 1)
            beaten = bisect(level, first, stop, total - 1 - 2 * slack(total))
            last = bisect(level, first, stop, total - kernel.lowest + 2 * slack(total), right=True)
            gap = density.gap(candidate) if kernel is GAUSSIAN else None

            def votes(rivals: Terms, i: Array, real: Array) -> Array:
                guard = None if gap is None else underflow_guard(density, take(scores, i), gap)
                verdicts = compare(density, rivals, candidate, total, rivals.position == candidate, guard)
                copies = take(before, i + 1) - take(before, i)
                return jnp.where(verdicts & real[None], copies, 0).sum(axis=1, dtype=jnp.int32)

            in_doubt = Rivals(lambda i: Terms(take(values, i), take(level, i)), beaten, last, 16)
            return in_doubt.fold(votes, (2,)).at[0].add(take(before, beaten) - take(before, first))

        per_bin = len(y) == 1 and n_bins < len(lanes.bin)
        segments = jnp.arange(n_bins, dtype=jnp.int32) if per_bin else lanes.bin
        segments, y = jnp.broadcast_arrays(segments[:, None], y)
        found = map_tiles(rank, segments.ravel(), y.ravel(), tile=2048).reshape(*y.shape, 2)
        found = take(found, lanes.bin) if per_bin else found
        return found[..., 0], found[..., 1]

    def sets(self, setting: Setting, lanes: Lane, request: Request) -> Sets:
        if len(lanes.bin) < len(setting.h):
            return self.bin_sets(setting, lanes.bin, request)
        solved = self.bin_sets(setting, np.arange(len(setting.h), dtype=np.int32), request)
        return jax.tree.map(lambda table: take(table, lanes.bin), solved)

    def bin_sets(self, setting: Setting, bins: Array | np.ndarray, request: Request, used: Array | None = None) -> Sets:
        """The sets of these bins, or of about the first `used` of them."""
        density = functools.partial(self._density, setting)
        solve = functools.partial(
            SumRanking.build(setting, self.scores, request).solve,
            density=density,
            terms=lambda _, rows: Terms(take(setting.y, rows), levels(setting.kernel, take(self.scores, rows))),
            around_rows=lambda lane, *rest: _dilate(density(lane), *rest),
        )
        return map_blocks(solve, Lane(jnp.asarray(bins)), block=256 if used is None else 16, used=used)


def _dilate(density: Density, radius: Array, outline: Outline, wanted: Array) -> Outline:
    """Add all y within `radius` bandwidths of a row, if `wanted`."""
    reach = radius * density.h

    def hop(state: tuple[Array, Outline]) -> tuple[Array, Outline]:
        row, outline = state
        # Every row up to twice the reach ahead joins this piece. The first hop only finds the first row.
        last, following = density.neighbours(jnp.maximum(row + 2 * reach, jnp.nextafter(row, jnp.inf)))
        low, high = jnp.nextafter(row - reach, -jnp.inf), jnp.nextafter(last + reach, jnp.inf)
        return jnp.where(last > row, last, following), outline.add(low, high, row > -jnp.inf)

    start = jnp.full_like(reach, -jnp.inf), outline
    return lax.while_loop(lambda state: wanted & (state[0] < jnp.inf), hop, start)[1]
