"""The Sandwich Lemma, for scores that are plain kernel sums: the local score and the joint one.

Row i has the leave-one-out sum L_i, and a candidate adds between inf K and 1 to it. So with L_(k) the k-th smallest,

    {y : S(y) >= L_(k) + 1}   lies in   the exact set,   which lies in   {y : S(y) >= L_(k) + inf K}.

Only rows whose L_i is within psi_K = 1 - inf K of L_(k) can decide what lies between the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Float, Int, map_tiles, offsets, search_sorted, sort_within, take
from cops_jax._core.conformity.isolated import has_vanished, unmarked
from cops_jax._core.density import KernelSum, Profile, slack
from cops_jax._core.level_sets import Enclosure, RankTest, StripCounts, rank_among
from cops_jax._core.ranks import AugmentedScores, Ranking, Shortlist


class Sandwich(NamedTuple):
    """For each group of rows: its k-th smallest score and, for exact sets, its rows in doubt."""

    needed: Array  # [groups]: k, or its like in weight
    kth: Array  # L_(k); for exact sets it may be a little lower
    vanished: Array  # whether that score is an isolated row's, so that no level of S stands for it
    shortlist: Shortlist | None

    @classmethod
    def by_selection(cls, kernel: Profile, scores: Float[Array, " n"], ranking: Ranking, method: str) -> "Sandwich":
        """Find the k-th scores by a few passes over the rows.

        An exact set needs only bounds on L_(k), which take fewer.
        """
        kth_low, kth_high = ranking.kth(scores, exact=method != "exact")
        if method != "exact":
            return cls._of(kernel, ranking.needed, kth_low, None, method)
        baseline = unmarked(kernel, scores)
        shortlist = ranking.shortlist(
            low=baseline + kernel.lowest,
            high=baseline + 1,
            floor=unmarked(kernel, kth_low) + kernel.lowest,
            ceiling=jnp.where(ranking.needed > 0, unmarked(kernel, kth_high) + 1, -1),
        )
        return cls._of(kernel, ranking.needed, kth_low, shortlist, method)

    @classmethod
    def by_sorting(
        cls, kernel: Profile, scores: Float[Array, " n"], ranking: Ranking, bins: Array, n_bins: int, method: str
    ) -> "Sandwich":
        """Find the k-th scores by one sort, for many queries in these `bins` that each need a weight of their own."""
        numbers = jnp.arange(len(scores), dtype=jnp.int32)
        start, ascending, rows, bin_of_row = sort_within(scores, ranking.group, n_bins, numbers, ranking.group)
        baseline = unmarked(kernel, ascending)
        # The running sum over all bins may wrap around, but its differences within one are right.
        before = offsets(take(ranking.weight, rows))
        reached = before[1:] - take(before, take(start, bin_of_row))
        psi = 1 - kernel.lowest

        def in_doubt(bin: Array, needed: Array) -> tuple[Array, Array, Array, Array]:
            first = take(start, bin)
            stop = take(start, bin + 1)
            kth = take(ascending, search_sorted(reached, first, stop, needed[None]))
            ends = unmarked(kernel, kth) + np.array([-1, 1], kth.dtype) * psi
            low, high = search_sorted(baseline, first, stop, ends, right=[False, True])
            always_beaten = take(before, low) - take(before, first)
            return kth[0], low, high, needed - always_beaten

        kth, low, high, still_needed = map_tiles(jax.vmap(in_doubt), bins, ranking.needed)
        shortlist = Shortlist(rows, ranking.weight, low, high, still_needed) if method == "exact" else None
        return cls._of(kernel, ranking.needed, kth, shortlist, method)

    @classmethod
    def _of(cls, kernel: Profile, needed: Array, kth: Array, shortlist: Shortlist | None, method: str) -> "Sandwich":
        vanished = has_vanished(kernel, kth) & (needed > 0) & (method != "inner")
        return cls(needed, jnp.where(needed > 0, kth, 0), vanished, shortlist)

    def of_groups(self, groups: Int[Array, " q"]) -> "Sandwich":
        """Pick the entry of each of these groups."""
        shortlist = None if self.shortlist is None else self.shortlist.of_groups(groups)
        return Sandwich(take(self.needed, groups), take(self.kth, groups), take(self.vanished, groups), shortlist)

    def test(
        self, density: KernelSum, group: Int[Array, ""], scores_of: Callable[[Array], AugmentedScores], method: str
    ) -> RankTest:
        """The test for a query in this group, given the scores of any rows."""
        kth = unmarked(density.kernel, take(self.kth, group))
        floor = kth + (1 if method == "inner" else density.kernel.lowest)
        far_height = slack(jnp.zeros_like(kth))  # what S counts as, far from all rows
        if self.shortlist is None:
            # A side of the sandwich is the exact set of a single row whose score is always the floor.
            def above_floor(enclosure: Enclosure) -> StripCounts:
                return StripCounts(*((floor <= limit).astype(jnp.int32) for limit in enclosure.limits))

            return RankTest(density, above_floor, jnp.int32(1), floor, unbounded=floor <= far_height)
        needed = take(self.shortlist.needed, group)
        rank = rank_among(self.shortlist.in_group(group, scores_of), density, needed.dtype)
        return RankTest(density, rank, needed, floor, unbounded=kth <= far_height)
