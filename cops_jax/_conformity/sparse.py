"""Ranks where the bandwidth is so small that most rows stand nearly alone.

Most rows of a bin are then in doubt, and its set has a piece for every few of them. But a candidate
moves the scores of only the rows near it. All others are counted by bisection, which keeps the
search linear in n.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, offsets, search, sort_within, take
from cops_jax._conformity.sandwich import Sandwich
from cops_jax._conformity.score import Sample
from cops_jax._density import KernelSum, negligible
from cops_jax._level_sets import AugmentedScores, Enclosure, RankedRows, Ranks, Tests

_MOST_IN_DOUBT = 128  # for each neighbour of the k-th row


def is_sparse(sandwich: Sandwich) -> Bool[Array, " b"]:
    """For which sets a visit to each row in doubt, for each piece of the set, would be quadratic."""
    assert sandwich.shortlist is not None
    in_doubt = (sandwich.shortlist.stop - sandwich.shortlist.start).astype(sandwich.kth.dtype)
    return in_doubt > _MOST_IN_DOUBT * (jnp.maximum(sandwich.kth, 0) + 1)


class TwoOrders(NamedTuple):
    """The ranked rows of each bin, once in order of score and once in order of y."""

    start: Array  # [bins + 1]
    levels: Array  # [n], ascending
    before: Array  # [n + 1]: the weight of all earlier levels
    by_y: tuple[Array, ...]  # y, level and weight

    @classmethod
    def of(cls, sample: Sample, levels: Float[Array, " n"], weight: Array | None) -> "TwoOrders":
        weight = jnp.ones(len(levels), jnp.int32) if weight is None else weight
        start, ascending, weights = sort_within(levels, sample.rank_bins, sample.n_bins, weight)
        by_y = sort_within(sample.y, sample.rank_bins, sample.n_bins, levels, weight)[1:]
        return cls(start, ascending, offsets(weights), by_y)

    def ranks(self, density: KernelSum) -> Ranks:
        """Rank among all rows of the density's bin."""
        start, stop = take(self.start, density.bin), take(self.start, density.bin + 1)
        reach = density.h * density.kernel.reach(jnp.asarray(negligible(density.h.dtype), density.h.dtype))

        def ranks(bounds: Enclosure) -> Tests:
            def changes(rows: AugmentedScores, _: Array) -> Tests:
                moved = zip(bounds.outcomes(rows.at(bounds.y, density)), bounds.limits, strict=True)
                return Tests(*(jnp.int32(now) - jnp.int32(rows.level[None] <= limit[:, None]) for now, limit in moved))

            passed = search(
                self.levels, start, stop, jnp.concatenate(bounds.limits), right=True, most=density.most_rows
            )
            unmoved = take(self.before, passed) - take(self.before, start)
            ends = jnp.stack([bounds.y[0] - reach, bounds.y[-1] + reach])
            first, last = search(self.by_y[0], start, stop, ends, right=[False, True], most=density.most_rows)
            near = RankedRows(
                lambda i: AugmentedScores(*(take(a, i) for a in self.by_y)), first, last, len(self.levels)
            )
            return near.weigh(changes, Tests(*jnp.split(unmoved, [len(bounds.y) - 1, 2 * len(bounds.y) - 2])))

        return ranks
