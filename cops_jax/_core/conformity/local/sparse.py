"""Ranks where the bandwidth is so small that most rows stand nearly alone.

Most rows of a bin are then in doubt, and its set has a piece for every few of them. But a candidate moves the scores of
only the rows near it, so

    rank = #{i : L_i <= S} + the sum over near rows of [L_i + K_i <= S] - [L_i <= S].

The first term is a search in sorted scores, which keeps the whole linear in n.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, offsets, search_sorted, sort_within, take, take_rows
from cops_jax._core.conformity.interface import Sample
from cops_jax._core.conformity.sandwich import Sandwich
from cops_jax._core.density import KernelSum, negligible
from cops_jax._core.level_sets import Enclosure, RankOnStrips, Tests
from cops_jax._core.ranks import AugmentedScores, RankedRows

_MOST_IN_DOUBT = 128  # for each neighbour of the k-th row


def is_sparse(sandwich: Sandwich) -> Bool[Array, " b"]:
    """For which sets a visit to each row in doubt, for each piece of the set, would be quadratic."""
    assert sandwich.shortlist is not None
    in_doubt = (sandwich.shortlist.stop - sandwich.shortlist.start).astype(sandwich.kth.dtype)
    return in_doubt > _MOST_IN_DOUBT * (jnp.maximum(sandwich.kth, 0) + 1)


class TwoOrders(NamedTuple):
    """The ranked rows of each bin, once in order of score and once in order of y."""

    start: Array  # [bins + 1]
    ascending: Array  # [n]: the L_i
    before: Array  # [n + 1]: the weight of all earlier ones
    by_y: AugmentedScores

    @classmethod
    def of(cls, sample: Sample, baseline: Float[Array, " n"], weight: Array | None) -> "TwoOrders":
        weight = jnp.ones(len(baseline), jnp.int32) if weight is None else weight
        start, ascending, their_weight = sort_within(baseline, sample.rank_bins, sample.n_bins, weight)
        _, *by_y = sort_within(sample.y, sample.rank_bins, sample.n_bins, baseline, weight)
        return cls(start, ascending, offsets(their_weight), AugmentedScores(*by_y))

    def rank(self, density: KernelSum) -> RankOnStrips:
        """Rank among all rows of the density's bin."""
        start = take(self.start, density.bin)
        stop = take(self.start, density.bin + 1)
        dtype = density.h.dtype
        reach = density.h * density.kernel.reach(jnp.asarray(negligible(dtype), dtype))

        def if_none_moved(enclosure: Enclosure) -> Tests:
            limits = jnp.concatenate(enclosure.limits)
            passed = search_sorted(self.ascending, start, stop, limits, right=True, most=density.most_rows)
            weight = take(self.before, passed) - take(self.before, start)
            strips = len(enclosure.y) - 1
            return Tests(*jnp.split(weight, [strips, 2 * strips]))

        def rank(enclosure: Enclosure) -> Tests:
            def changes(some: AugmentedScores, _: Array) -> Tests:
                def change(passes: Array, limit: Array) -> Array:
                    return jnp.int32(passes) - jnp.int32(some.baseline[None] <= limit[:, None])

                return jax.tree.map(change, enclosure.outcomes(some.at(enclosure.y, density)), enclosure.limits)

            ends = jnp.stack([enclosure.y[0] - reach, enclosure.y[-1] + reach])
            first, last = search_sorted(self.by_y.y, start, stop, ends, right=[False, True], most=density.most_rows)
            near = RankedRows(lambda places: take_rows(self.by_y, places), first, last, len(self.ascending))
            return near.weigh(changes, if_none_moved(enclosure))

        return rank
