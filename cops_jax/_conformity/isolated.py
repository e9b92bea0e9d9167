"""Rows so far from all others that their Gaussian sums vanish.

Two sums that both vanish are no tie: distances tell which can be the smaller. So such a row's score
is marked as minus its gap to the nearest row, in bandwidths. That keeps the order of scores, and
says that the true one is at least exp(-gap^2 / 2).
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Bool, Float, sizes, sort_within, take, weighted_quantile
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


def around_rows(sample: Sample, marked: Float[Array, " n"], request: Request) -> Sets:
    """For each bin, all y that can match its k-th marked score: those within that score's radius of a row."""
    n_bins, (lowest, highest) = sample.n_bins, request.bounds
    kth = weighted_quantile(marked, sample.rank_bins, request.needed, sample.weight)
    start, y, bins = sort_within(sample.y, sample.bin, n_bins, sample.bin)
    reach = take(radius(kth, sizes(sample.bin, n_bins)) * sample.h, bins)
    low = jnp.maximum(jnp.nextafter(y - reach, -jnp.inf), lowest)
    high = jnp.minimum(jnp.nextafter(y + reach, jnp.inf), highest)

    first = jnp.arange(len(y), dtype=jnp.int32) == take(start, bins)
    width, left, right = gaps_before(jnp.where(first, -jnp.inf, jnp.roll(high, 1)), low, bins < n_bins)
    intervals = sizes(jnp.where(width >= 0, bins, n_bins), n_bins)
    _, width, left, right = lax.sort((bins, -width, left, right), num_keys=3)

    def widest(start: Array, stop: Array, intervals: Array) -> Sets:
        places = np.arange(request.max_intervals, dtype=np.int32)
        columns = (jnp.where(places < intervals, take(a, start + places), jnp.inf) for a in (width, left, right))
        return Gaps._make([*columns, take(high, jnp.maximum(stop - 1, 0)), intervals]).as_sets()

    return jax.vmap(widest)(start[:-1], start[1:], intervals)
