"""Ties between scores, and rows so far from all others that their Gaussian sums vanish.

Two sums that both vanish are no tie: distances tell which can be the smaller. So such a row's score is *marked*: it is
replaced by minus its gap g to the nearest row, in bandwidths. That keeps it below all other scores, and says that

    L_i >= exp(-g^2 / 2).

A candidate that is r bandwidths from the nearest of m rows has S(y) <= m exp(-r^2 / 2). So it can beat the row only if

    r <= sqrt(g^2 + 2 log m).

All such candidates are kept, which gives a set that holds the exact one.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, Int, count, sort_within_rarely, take
from cops_jax._core.conformity.interface import Request, Sample
from cops_jax._core.density import GAUSSIAN, KernelSum, LatticeSum, Profile, slack, tolerance
from cops_jax._core.level_sets import Sets, Union, gaps_before
from cops_jax._core.ranks import AugmentedScores


def has_vanished(kernel: Profile, scores: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Which scores are lost in the slack. With any other kernel, a zero is a true zero."""
    smallest = 2.0 ** math.floor(math.log2(tolerance(scores.dtype) / 2))  # No bracket of a quantile straddles it.
    return (scores < smallest) & (kernel is GAUSSIAN)


def unmarked(kernel: Profile, scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Scores as numbers to compare with S. One that has vanished, marked or not, is 0."""
    return jnp.where(has_vanished(kernel, scores), 0, scores)


def radius(marked: Array, n_rows: Array) -> Array:
    """sqrt(g^2 + 2 log m), rounded up."""
    spread = jnp.sqrt(2 * jnp.log(jnp.maximum(n_rows, 1).astype(marked.dtype)))
    return jnp.hypot(marked, spread) * (1 + 16 * float(jnp.finfo(marked.dtype).eps))


def radius_if_isolated(marked: Array, n_rows: Array) -> Array:
    """The radius of each isolated row, and -1 for any other."""
    return jnp.where((marked < 0) & (n_rows > 1), radius(marked, n_rows), -1)


class Isolation(NamedTuple):
    """Which rows are isolated, and which of those a candidate is near enough to beat."""

    isolated: Array
    in_reach: Array

    @classmethod
    def of(cls, radii: Float[Array, " m"], gap: Array) -> "Isolation":
        """Judge rows with these `radius_if_isolated`, for a candidate that is `gap` bandwidths from its nearest row."""
        return cls(radii >= 0, gap <= radii)


def around_rows(sample: Sample, bins: Int[Array, " q"], marked: Float[Array, " q"], request: Request) -> Sets:
    """All y that can beat a marked score in each of these bins: those within that score's radius of a row."""
    start, y, bin_of_y = sort_within_rarely(sample.y, sample.bin, sample.n_bins, sample.bin)
    # Whatever the radius, the widest gaps of a set lie between the neighbours that are farthest apart.
    has_next = jnp.append(bin_of_y[1:], -1) == bin_of_y
    next_y = jnp.where(has_next, jnp.roll(y, -1), y)
    _, _, left_row, right_row = sort_within_rarely(y - next_y, bin_of_y, sample.n_bins, y, next_y)
    lowest, highest = request.bounds

    def around(bin: Array, marked: Array) -> Sets:
        first = take(start, bin)
        stop = take(start, bin + 1)
        reach = radius(marked, stop - first) * take(sample.h, bin)

        def below(y: Array) -> Array:
            return jnp.maximum(jnp.nextafter(y - reach, -jnp.inf), lowest)

        def above(y: Array) -> Array:
            return jnp.nextafter(y + reach, jnp.inf)

        # The first interval, and one after each of the widest gaps. That is one too many, which tells if any is closed.
        widest = first + np.arange(request.max_intervals, dtype=np.int32)
        low = below(jnp.append(take(y, first), take(right_row, widest)))
        previous_end = jnp.pad(above(take(left_row, widest)), (1, 0), constant_values=-jnp.inf)
        gaps = gaps_before(previous_end, low, jnp.append(True, widest < stop))
        end = jnp.minimum(above(take(y, jnp.maximum(stop - 1, 0))), highest)
        return Union(jax.tree.map(lambda column: column[:-1], gaps), end, count(gaps.width >= 0)).as_sets()

    return jax.vmap(around)(bins, marked)


def below_and_tied(
    density: KernelSum | LatticeSum,
    rows: AugmentedScores,
    y: Float[Array, " 1"],
    height: Float[Array, " 1"],
    same: Bool[Array, " m"],
    isolation: Isolation | None,
) -> Bool[Array, "2 m"]:
    """Whether each row scores below the candidate `y`, at which S has this `height`, and whether it ties with it.

    A score within the slack is a tie, and so is a row that is the `same` point. So no beaten row is missed.
    """
    margin = height - rows.at(y, density)[0]
    below = margin > slack(height)
    beaten = margin >= -slack(height)
    if isolation is not None:
        # Both sums may have vanished, which is no tie. Distances say whether the row can be beaten.
        below |= isolation.isolated
        beaten &= ~isolation.isolated | isolation.in_reach
    below &= beaten & ~same
    tied = (beaten | same) & ~below
    return jnp.stack([below, tied])
