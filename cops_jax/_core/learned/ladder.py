"""A candidate's rank among the sorted scores of its bin.

    p(y) = (1 + #{i in the bin : score_i <= score(y)}) / (m + 1)

So the set is {y : score(y) >= the k-th smallest score_i}, which is a level set of the query's density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cops_jax._base import Float, offsets, search_sorted, take
from cops_jax._core.bands import ranks_as_p_values
from cops_jax._core.conformity import Queries
from cops_jax._core.learned.band import LearnedBand
from cops_jax._core.ranks import Beaten, Magnitudes, Weights, required_rank


class _Ladder(NamedTuple):
    """Where each query's bin lies among the sorted scores, and what its rows weigh."""

    start: Array  # [q]
    stop: Array  # [q]
    before: Array  # [n + 1]: the weight of all earlier rows. It may wrap, but differences within a bin are right.
    weights: Weights | None

    @classmethod
    def of(cls, band: LearnedBand, queries: Queries) -> "_Ladder":
        first = offsets(band.counts)
        weights = None
        before = jnp.arange(len(band._ranked_in) + 1, dtype=jnp.int32)
        if band._weight is not None:
            weights = Weights.of(Magnitudes.of(band._weight), band._ranked_in, band.partition.n_bins)
            before = offsets(weights.rows)
        return cls(take(first, queries.bin), take(first, queries.bin + 1), before, weights)

    def place(self, ascending: Array, targets: Array, *, right: bool) -> Array:
        """[q] Where each query's target belongs among its own bin's entries."""

        def search(start: Array, stop: Array, target: Array) -> Array:
            return search_sorted(ascending, start, stop, target[None], right=right)[0]

        return jax.vmap(search)(self.start, self.stop, targets)


def thresholds(band: LearnedBand, queries: Queries, alpha: Float[Array, ""]) -> Float[Array, " q"]:
    """The least score of a member. With -inf, every y is one."""
    ladder = _Ladder.of(band, queries)
    if ladder.weights is None:
        needed = take(required_rank(alpha, band.counts), queries.bin)
        place = ladder.start + jnp.maximum(needed - 1, 0)
    else:
        needed = ladder.weights.needed(queries.magnitudes(), queries.bin, alpha)
        reached = ladder.before[1:] - take(ladder.before, take(offsets(band.counts), band._ranked_in))
        place = ladder.place(reached, needed, right=False)
    return jnp.where(needed > 0, take(band._scores, place), -jnp.inf)


def p_values_of(
    band: LearnedBand, queries: Queries, low: Float[Array, " q"], high: Float[Array, " q"], key: Array | None
) -> Float[Array, " q"]:
    """For candidates that tie with the scores from `low` to `high`."""
    ladder = _Ladder.of(band, queries)
    up_to_ties = take(ladder.before, ladder.place(band._scores, low, right=False))
    with_ties = take(ladder.before, ladder.place(band._scores, high, right=True))
    beaten = Beaten((up_to_ties - take(ladder.before, ladder.start))[:, None], (with_ties - up_to_ties)[:, None])
    return ranks_as_p_values(beaten, band.counts, ladder.weights, queries, key, low.dtype)[:, 0]
