"""Ranking for scores that are plain kernel sums: the local score and the joint one.

Row i has the leave-one-out sum L_i, and a candidate adds between inf K and 1 to it. So the k-th
smallest L brackets the exact set between two level sets of S, which is the paper's sandwich.
Only rows whose L is that near to the k-th can decide what lies between the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, map_tiles, offsets, search, sort_within, take
from cops_jax._conformity.isolated import has_vanished, levels
from cops_jax._density import KernelSum, Profile, slack
from cops_jax._level_sets import AugmentedScores, Enclosure, Ranking, RankTest, Shortlist, Tests, ranks_among


class Sandwich(NamedTuple):
    """For each group of rows: its k-th smallest score and, for exact sets, its rows in doubt."""

    needed: Array  # [groups]: k, or its like in weight
    kth: Array  # for exact sets it may be a little lower
    vanished: Array  # whether that score is an isolated row's, so that no level of S stands for it
    shortlist: Shortlist | None

    @classmethod
    def of(cls, kernel: Profile, scores: Float[Array, " n"], ranking: Ranking, method: str) -> "Sandwich":
        """By a few passes over the rows."""
        ends = ranking.kth(scores, exact=method != "exact")
        level, least, most = (levels(kernel, values) for values in (scores, *ends))
        brackets = level + kernel.lowest, level + 1, least + kernel.lowest, jnp.where(ranking.needed > 0, most + 1, -1)
        return cls._of(
            kernel, ranking.needed, ends[0], ranking.shortlist(*brackets) if method == "exact" else None, method
        )

    @classmethod
    def by_search(
        cls, kernel: Profile, scores: Float[Array, " n"], ranking: Ranking, bins: Array, n_bins: int, method: str
    ) -> "Sandwich":
        """By one sort, for many queries in these `bins` that each need a weight of their own."""
        numbers = jnp.arange(len(scores), dtype=jnp.int32)
        start, ascending, rows, own = sort_within(scores, ranking.group, n_bins, numbers, ranking.group)
        level, before = levels(kernel, ascending), offsets(take(ranking.weight, rows))
        reached = before[1:] - take(before, take(start, own))  # The sum may wrap around, but its differences are right.

        def in_doubt(own: Array, needed: Array) -> tuple[Array, ...]:
            first, stop = take(start, own), take(start, own + 1)
            kth = take(ascending, search(reached, first, stop, needed[None]))
            ends = levels(kernel, kth) + np.array([-1, 1], kth.dtype) * (1 - kernel.lowest)
            low, high = search(level, first, stop, ends, right=[False, True])
            return kth[0], low, high, needed - (take(before, low) - take(before, first))

        kth, low, high, left = map_tiles(jax.vmap(in_doubt), bins, ranking.needed)
        shortlist = Shortlist(rows, ranking.weight, low, high, left) if method == "exact" else None
        return cls._of(kernel, ranking.needed, kth, shortlist, method)

    @classmethod
    def _of(cls, kernel: Profile, needed: Array, kth: Array, shortlist: Shortlist | None, method: str) -> "Sandwich":
        vanished = has_vanished(kernel, kth) & (needed > 0) & (method != "inner")
        return cls(needed, jnp.where(needed > 0, kth, 0), vanished, shortlist)

    def of_groups(self, groups: Int[Array, " q"]) -> "Sandwich":
        """With an entry for each of these groups."""
        shortlist = self.shortlist and Shortlist._make(
            [*self.shortlist[:2], *(take(a, groups) for a in self.shortlist[2:])]
        )
        return Sandwich._make([*(take(column, groups) for column in self[:3]), shortlist])

    def test(
        self, density: KernelSum, own: Int[Array, ""], scores: Callable[[Array], AugmentedScores], method: str
    ) -> RankTest:
        """The test for a query in this group, given the scores of any rows."""
        edge = levels(density.kernel, take(self.kth, own))
        floor, nothing = edge + (1 if method == "inner" else density.kernel.lowest), slack(jnp.zeros_like(edge))
        if self.shortlist is None:

            def above_floor(bounds: Enclosure) -> Tests:
                return Tests(*((floor <= limit).astype(jnp.int32) for limit in bounds.limits))

            return RankTest(density, above_floor, jnp.int32(1), floor, floor <= nothing)
        needed = take(self.shortlist.needed, own)
        ranks = ranks_among(self.shortlist.in_group(own, scores), density, needed)
        return RankTest(density, ranks, needed, floor, edge <= nothing)
