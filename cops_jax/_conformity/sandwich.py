"""Ranking for scores that are plain kernel sums: the local score and the joint one.

Row i has the leave-one-out sum L_i, and a candidate adds between inf K and 1 to it. So the k-th
smallest L brackets the exact set between two level sets of S, which is the paper's sandwich.
Only rows whose L is that near to the k-th can decide what lies between the two.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, Int, quantile_bracket, take, weighted_quantile
from cops_jax._conformity.isolated import has_vanished, levels
from cops_jax._conformity.score import Request, Sample
from cops_jax._density import KernelSum, slack
from cops_jax._level_sets import AugmentedScores, Enclosure, RankTest, Shortlist, Tests, ranks_among


class Sandwich(NamedTuple):
    """For one request: each bin's k-th smallest score and, for exact sets, its rows in doubt."""

    kth: Array  # [bins]; for exact sets it may be a little lower
    vanished: Array  # [bins]: whether that score is an isolated row's, so that no level of S stands for it
    shortlist: Shortlist | None

    @classmethod
    def of(cls, sample: Sample, scores: Float[Array, " n"], request: Request) -> "Sandwich":
        kernel, bins = sample.kernel, sample.rank_bins
        if request.method == "exact":
            ends = quantile_bracket(scores, bins, request.needed, sample.weight)
        else:
            ends = (weighted_quantile(scores, bins, request.needed, sample.weight),) * 2
        kth, most = (jnp.where(request.needed > 0, end, 0) for end in ends)
        vanished = has_vanished(kernel, kth) & (request.needed > 0) & (request.method != "inner")
        if request.method != "exact":
            return cls(kth, vanished, None)
        level = levels(kernel, scores)
        below = level + 1 < take(levels(kernel, kth) + kernel.lowest, bins)
        above = level + kernel.lowest > take(levels(kernel, most) + 1, bins)
        return cls(kth, vanished, Shortlist.of(below, above, bins, sample.n_bins, sample.weight))

    def test(
        self, density: KernelSum, own: Int[Array, ""], scores: Callable[[Array], AugmentedScores], request: Request
    ) -> RankTest:
        """The test for a query in this bin, given the scores of any rows."""
        edge = levels(density.kernel, take(self.kth, own))
        floor, nothing = edge + (1 if request.method == "inner" else density.kernel.lowest), slack(jnp.zeros_like(edge))
        if self.shortlist is None:

            def above_floor(bounds: Enclosure) -> Tests:
                return Tests(*((floor <= limit).astype(jnp.int32) for limit in bounds.limits))

            return RankTest(density, above_floor, jnp.int32(1), floor, floor <= nothing)
        needed = take(request.needed - self.shortlist.beaten, own)
        ranks = ranks_among(self.shortlist.in_bin(own, scores), density, needed)
        return RankTest(density, ranks, needed, floor, edge <= nothing)
