"""Rows so far from all others that their Gaussian sums vanish.

Two sums that both vanish are no tie: distances tell which can be the smaller. So such a row's score
is marked as minus its gap to the nearest row, in bandwidths. That keeps the order of scores, and
says that the true one is at least exp(-gap^2 / 2).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, Int, count, sort_within, take
from cops_jax._conformity.score import Request, Sample
from cops_jax._density import GAUSSIAN, Profile, tolerance
from cops_jax._level_sets import Gaps, Sets, gaps_before


def has_vanished(kernel: Profile, scores: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Which scores are lost in the slack. With any other kernel, a zero is a true zero."""
    smallest = 2.0 ** math.floor(math.log2(tolerance(scores.dtype) / 2))  # No bracket of a quantile straddles it.
    return (scores < smallest) & (kernel is GAUSSIAN)


def levels(kernel: Profile, scores: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Scores, marked or not, as numbers to compare."""
    return jnp.where(has_vanished(kernel, scores), 0, scores)


def radius(marked: Array, rows: Array) -> Array:
    """In bandwidths, how far from all `rows` rows a candidate can be and match a marked score."""
    spread = jnp.sqrt(2 * jnp.log(jnp.maximum(rows, 1).astype(marked.dtype)))
    return jnp.hypot(marked, spread) * (1 + 16 * float(jnp.finfo(marked.dtype).eps))


def isolation(marked: Float[Array, " m"], rows: Array, gap: Array) -> tuple[Bool[Array, " m"], Bool[Array, " m"]]:
    """Which rows are isolated, and which of those a candidate `gap` from its nearest row can beat."""
    return (marked < 0) & (rows > 1), gap <= radius(marked, rows)


def around_rows(sample: Sample, bins: Int[Array, " q"], marked: Float[Array, " q"], request: Request) -> Sets:
    """All y that can match a marked score in each of these bins: those within that score's radius of a row."""
    start, y, own = sort_within(sample.y, sample.bin, sample.n_bins, sample.bin)
    # Whatever the radius, the widest gaps of a set lie in the widest gaps between its rows.
    following = jnp.where(jnp.append(own[1:], -1) == own, jnp.roll(y, -1), y)
    _, _, left, right = sort_within(y - following, own, sample.n_bins, y, following)

    def around(own: Array, marked: Array) -> Sets:
        first, stop = take(start, own), take(start, own + 1)
        places, reach = (
            first + np.arange(request.max_intervals, dtype=np.int32),
            radius(marked, stop - first) * take(sample.h, own),
        )
        below = jnp.nextafter(jnp.append(take(y, first), take(right, places)) - reach, -jnp.inf)
        above = jnp.nextafter(jnp.append(take(y, jnp.maximum(stop - 1, 0)), take(left, places)) + reach, jnp.inf)
        real = jnp.append(True, places < stop)
        gaps = gaps_before(above.at[0].set(-jnp.inf), jnp.maximum(below, request.bounds[0]), real)
        end = jnp.minimum(above[0], request.bounds[1])
        return Gaps._make([*(column[:-1] for column in gaps), end, count(gaps[0] >= 0)]).as_sets()

    return jax.vmap(around)(bins, marked)
