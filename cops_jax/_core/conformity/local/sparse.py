"""Ranks where the bandwidth is so small that most rows stand nearly alone.

Most rows of a bin are then in doubt, and its set has a piece for every few of them. But a candidate moves the scores of
only the rows near it, so

    rank = #{i : L_i <= S} + the sum over near rows of [L_i + K_i <= S] - [L_i <= S].

The first term is a search in sorted scores, which keeps the whole linear in n.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, offsets, search_sorted, sort_within_rarely, take, take_rows, when
from cops_jax._core.conformity.interface import Sample
from cops_jax._core.conformity.sandwich import Sandwich
from cops_jax._core.density import KernelSum, negligible
from cops_jax._core.level_sets import Enclosure, RankTest, StripCounts
from cops_jax._core.ranks import AugmentedScores, RankedRows

_MOST_IN_DOUBT = 128  # for each neighbour of the k-th row


def is_sparse(sandwich: Sandwich) -> Bool[Array, " b"]:
    """Which sets would take quadratic time, if each piece needed a visit to each row in doubt."""
    assert sandwich.shortlist is not None
    in_doubt = (sandwich.shortlist.stop - sandwich.shortlist.start).astype(sandwich.kth.dtype)
    return in_doubt > _MOST_IN_DOUBT * (jnp.maximum(sandwich.kth, 0) + 1)


def without_rows(sandwich: Sandwich, sparse: Bool[Array, " b"]) -> Sandwich:
    """Drop the sparse sets' rows in doubt, so that the usual ranking spends nothing on them."""
    shortlist = sandwich.shortlist
    assert shortlist is not None
    return sandwich._replace(shortlist=shortlist._replace(stop=jnp.where(sparse, shortlist.start, shortlist.stop)))


class TwoOrders(NamedTuple):
    """The ranked rows of each bin, once in order of score and once in order of y."""

    start: Array  # [bins + 1]
    ascending: Array  # [n]: the L_i
    before: Array | None  # [n + 1]: the weight of all earlier ones; None if they have one each
    by_y: AugmentedScores

    @classmethod
    def of(
        cls, sample: Sample, baseline: Float[Array, " n"], weights: Array | None, wanted: Bool[Array, ""]
    ) -> "TwoOrders":
        """Sort the rows both ways if that is `wanted`. Otherwise all bins are empty."""
        weight = [] if weights is None else [weights]

        def in_order() -> TwoOrders:
            start, ascending, *their_weight = sort_within_rarely(baseline, sample.rank_bins, sample.n_bins, *weight)
            _, *by_y = sort_within_rarely(sample.y, sample.rank_bins, sample.n_bins, baseline, *weight)
            return cls(start, ascending, offsets(*their_weight) if weight else None, AugmentedScores(*by_y))

        before = jnp.pad(weight[0], (1, 0)) if weight else None
        empty = cls(
            jnp.zeros(sample.n_bins + 1, jnp.int32), baseline, before, AugmentedScores(sample.y, baseline, *weight)
        )
        return when(wanted, in_order, empty)

    def test(self, usual: RankTest, sparse: Bool[Array, ""], needed: Array) -> RankTest:
        """For a `sparse` set, the test that ranks among all rows of its bin, of which `needed` must be beaten."""

        def rank(enclosure: Enclosure) -> StripCounts:
            found = usual.rank(enclosure)

            def with_sparse() -> StripCounts:
                among_all = self._rank(usual.density, enclosure, sparse)
                return jax.tree.map(functools.partial(jnp.where, sparse), among_all, found)

            return when(sparse, with_sparse, found)

        return dataclasses.replace(usual, rank=rank, needed=jnp.where(sparse, needed, usual.needed))

    def _rank(self, density: KernelSum, enclosure: Enclosure, wanted: Bool[Array, ""]) -> StripCounts:
        start = take(self.start, density.bin)
        stop = jnp.where(wanted, take(self.start, density.bin + 1), start)
        dtype = density.h.dtype
        reach = density.h * density.kernel.reach(jnp.asarray(negligible(dtype), dtype))

        limits = jnp.concatenate(enclosure.limits)
        passed = search_sorted(self.ascending, start, stop, limits, right=True, most=density.most_rows)
        weight = passed - start if self.before is None else take(self.before, passed) - take(self.before, start)
        strips = len(enclosure.y) - 1
        if_none_moved = StripCounts(*jnp.split(weight, [strips, 2 * strips]))

        def changes(some: AugmentedScores, _: Array) -> StripCounts:
            def change(passes: Array, limit: Array) -> Array:
                return jnp.int32(passes) - jnp.int32(some.baseline[None] <= limit[:, None])

            return jax.tree.map(change, enclosure.outcomes(some.at(enclosure.y, density)), enclosure.limits)

        ends = jnp.stack([enclosure.y[0] - reach, enclosure.y[-1] + reach])
        first, last = search_sorted(self.by_y.y, start, stop, ends, right=[False, True], most=density.most_rows)
        near = RankedRows(lambda places: take_rows(self.by_y, places), first, last, len(self.ascending))
        return near.weigh(changes, if_none_moved)
