"""Ranking for scores that are plain kernel sums: the local score and the joint one.

Row i has the leave-one-out sum L_i, and a candidate adds between inf K and 1 to it. So the k-th
smallest L brackets the exact set between two level sets of S, which is the paper's sandwich.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._kernels import GAUSSIAN, Profile
from cops_jax._loops import take
from cops_jax._ranks import isolation_radius, slack
from cops_jax._scores.base import Lane, Request, Setting
from cops_jax._segments import kth_smallest
from cops_jax._sets import Sets
from cops_jax._solver.outline import Outline
from cops_jax._solver.rivals import Shortlist, Terms, constant_rival, shortlist
from cops_jax._solver.search import search
from cops_jax._solver.verdict import Contest
from cops_jax._sums.density import Density


def levels(kernel: Profile, scores: Array) -> Array:
    """Scores as numbers to compare, with those marked as isolated read as zero."""
    return jnp.maximum(scores, 0) if kernel is GAUSSIAN else scores


def underflow_guard(density: Density, scores: Array, gap: Array) -> tuple[Array, Array]:
    """Which rows are isolated, and which of those a candidate `gap` from its nearest row can beat.

    Two Gaussian sums that both vanish are no tie: distances tell which can be the smaller.
    """
    return (scores < 0) & (density.rows > 1), gap <= isolation_radius(scores, density.rows)


@dataclasses.dataclass(frozen=True)
class SumRanking:
    """For one request: each bin's k-th smallest score and, for exact sets, its rows in doubt."""

    request: Request
    kth: Array
    doubtful: Shortlist | None

    @classmethod
    def build(cls, setting: Setting, scores: Array, request: Request) -> "SumRanking":
        kernel, segment, k = setting.kernel, setting.rank_bins, request.k
        kth = jnp.where(k > 0, kth_smallest(scores, segment, k), 0)
        if request.method != "exact":
            return cls(request, kth, None)
        floor, ceiling = levels(kernel, kth) + kernel.lowest, levels(kernel, kth) + 1

        def bracket(score: Array) -> tuple[Array, Array]:
            return levels(kernel, score) + kernel.lowest, levels(kernel, score) + 1

        return cls(request, kth, shortlist(bracket, (scores,), segment, k, floor, ceiling))

    def solve(
        self,
        lanes: Lane,
        density: Callable[[Lane], Density],
        terms: Callable[[Lane, Array], Terms],
        around_rows: Callable[[Lane, Array, Outline, Array], Outline],
    ) -> Sets:
        """The sets of a batch of lanes.

        `terms(lane, rows)` describes rivals. `around_rows(lane, radius, outline, wanted)` adds all
        y within `radius` bandwidths of a row; it stands in for the search where scores underflow.
        """

        outline = Outline.empty(self.request.bounds, self.request.max_intervals)

        def contest(lane: Lane) -> Contest:
            sums = density(lane)
            edge = levels(sums.kernel, take(self.kth, lane.bin))
            floor = edge + (1 if self.request.method == "inner" else sums.kernel.lowest)
            nothing = slack(jnp.zeros_like(edge))
            if self.doubtful is None:
                return Contest(sums, constant_rival(floor), jnp.int32(1), floor, floor <= nothing)
            rivals = self.doubtful.rivals(lane.bin, functools.partial(terms, lane))
            return Contest(sums, rivals, take(self.doubtful.needed, lane.bin), floor, edge <= nothing)

        def settle_early(lane: Lane) -> tuple[Outline, Array, Array]:
            sums, kth, whole = density(lane), take(self.kth, lane.bin), take(self.request.k, lane.bin) == 0
            if sums.kernel is not GAUSSIAN or self.request.method == "inner":
                return outline, ~whole, whole
            radius = isolation_radius(kth, sums.rows)
            whole |= jnp.isinf(2 * radius * sums.h) & (kth < 0)
            vanished = (kth < 0) & ~whole
            return around_rows(lane, radius, outline, vanished), ~whole & ~vanished, whole

        return search(contest, lanes, *jax.vmap(settle_early)(lanes))
