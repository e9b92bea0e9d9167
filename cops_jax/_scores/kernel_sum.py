"""Ranking for scores that are plain kernel sums: the local score and the joint one.

Row i has the leave-one-out sum L_i, and a candidate adds between inf K and 1 to it. So the k-th
smallest L brackets the exact set between two level sets of S, which is the paper's sandwich.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from cops_jax._kernels import GAUSSIAN, Profile
from cops_jax._loops import take
from cops_jax._ranks import isolation_radius, slack
from cops_jax._segments import kth_smallest
from cops_jax._solver.march import Contest, march
from cops_jax._solver.outline import Outline
from cops_jax._solver.rivals import Shortlist, Terms, constant_rival, shortlist
from cops_jax._sums.density import Density


def levels(kernel: Profile, scores: Array) -> Array:
    """Scores as numbers to compare, with those marked as isolated read as zero."""
    return jnp.maximum(scores, 0) if kernel is GAUSSIAN else scores


def compare(density: Density, terms: Terms, scores: Array, y: Array, total: Array, gap: Array, same: Array) -> Array:
    """Whether each row (last axis) scores below candidates `y`, and whether it ties: [2, ..., rows].

    `gap` is a candidate's distance to the nearest row, and `same` says that it equals a row.
    """
    margin = total[..., None] - terms.scores(density.kernel, y, density.h)
    below, matched = margin > slack(total)[..., None], margin >= -slack(total)[..., None]
    if density.kernel is GAUSSIAN:
        # Two sums that both vanish are no tie. Distances tell whether the row's can be the smaller.
        isolated = jnp.broadcast_to((scores < 0) & (density.rows > 1), margin.shape)
        matched &= ~isolated | (gap[..., None] <= isolation_radius(scores, density.rows).reshape(_last(margin)))
        below |= isolated
    below &= matched & ~same
    return jnp.stack([below, (matched | same) & ~below])


def _last(like: Array) -> tuple[int, ...]:
    return (1,) * (like.ndim - 1) + (-1,)


@dataclasses.dataclass(frozen=True)
class SumRanking:
    """For one alpha: each bin's k-th smallest score and, for exact sets, its rows in doubt."""

    method: str
    k: Array
    kth: Array
    doubtful: Shortlist | None

    @classmethod
    def build(cls, kernel: Profile, scores: Array, segment: Array, k: Array, method: str) -> "SumRanking":
        kth = jnp.where(k > 0, kth_smallest(scores, segment, k), 0)
        if method != "exact":
            return cls(method, k, kth, None)
        level, edge = levels(kernel, scores), levels(kernel, kth)
        floor, ceiling = edge + kernel.lowest - slack(edge), edge + 1 + slack(edge)
        return cls(method, k, kth, shortlist(level + kernel.lowest, level + 1, segment, k, floor, ceiling))

    def solve(
        self,
        segment: Array,
        density: Density,
        terms: Callable[[Array], Terms],
        around_rows: Callable[[Array, Outline, Array], Outline],
        outline: Outline,
    ) -> Outline:
        """One query's set. `around_rows` adds all y within some bandwidths of a row."""
        kernel, kth = density.kernel, take(self.kth, segment)
        edge = levels(kernel, kth)
        floor = edge + (1 if self.method == "inner" else kernel.lowest)
        if self.doubtful is None:
            rivals, needed, far = constant_rival(floor), jnp.int32(1), floor
        else:
            rivals, needed, far = self.doubtful.rivals(segment, terms, 16), take(self.doubtful.needed, segment), edge

        whole = take(self.k, segment) == 0
        vanished = jnp.bool_(False)
        if kernel is GAUSSIAN and self.method != "inner":
            radius = isolation_radius(kth, density.rows)
            whole |= jnp.isinf(radius * density.h) & (kth < 0)
            vanished = (kth < 0) & ~whole
            outline = around_rows(radius, outline, vanished)
        contest = Contest(density, rivals, needed, floor, far <= slack(jnp.zeros_like(far)))
        return march(contest, outline, ~whole & ~vanished).add(-jnp.inf, jnp.inf, whole)
