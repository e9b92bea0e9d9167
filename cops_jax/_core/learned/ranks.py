"""The fitted band of a learned density, and a candidate's rank among the sorted scores of its bin.

    p(y) = (1 + #{i in the bin : score_i <= score(y)}) / (m + 1)

So the set is {y : score(y) >= the k-th smallest score_i}, which is a level set of the query's density.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    heavy_program,
    is_traced,
    offsets,
    program,
    pytree,
    search_sorted,
    sort_within,
    static,
    take,
)
from cops_jax._core.bands import Partition, Rows, ranks_as_p_values
from cops_jax._core.conformity import Queries
from cops_jax._core.learned.curves import Curves, map_curves
from cops_jax._core.ranks import Beaten, Magnitudes, Weights, is_positive, is_weight, required_rank


@pytree
class LearnedBand:
    """The ranks of a learned density, for any alpha. Make one with `learned.fit` or `load`.

    Attributes:
        partition: the bins within which coverage holds.
        counts: [n_bins] the rows ranked in each bin.
        bounds: [2] the range that sets are cut to; for `Mixtures` of d outputs, [2, d].
        invalid: whether bad input arrived under tracing, where nothing can raise. All sets are
            then the whole line and all p-values 1.
        columns: the names of x's columns, if it was a frame.
    """

    partition: Partition
    counts: Array
    bounds: Array
    invalid: Array
    _scores: Array  # [n], ascending within each bin
    _ranked_in: Array  # [n], ascending; `n_bins` for a row to ignore
    _weight: Array | None  # [n]
    columns: tuple[str, ...] | None = static()
    _float64: bool = static()
    _slack: float = static(default=0.0)  # Curves' scores tie within this much more, as a share of themselves.

    @property
    def _outputs(self) -> int | None:
        """How many outputs its mixtures have. None is a band of curves."""
        return None if self.bounds.ndim == self.counts.ndim else self.bounds.shape[-1]

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.counts) != 1:
            return "LearnedBand(traced or batched)"
        counts, invalid = jax.device_get((self.counts, self.invalid))
        flags = "" if self._outputs is None else f", outputs={self._outputs}"
        flags += ", weighted=True" * (self._weight is not None) + ", invalid=True" * bool(invalid)
        return f"LearnedBand(bins={len(self.partition._names())}, rows={counts.sum()}{flags})"


@heavy_program
def fit_curves(curves: Curves, rows: Rows, partition: Partition, bounds: Float[Array, " 2"]) -> LearnedBand:
    """Score each row by its own curve."""
    scores, sound = map_curves(lambda line, y: line.score(y, -1), curves, rows.y)
    # An area that underflows gives NaN, and 0 errs low.
    return rank_rows(jnp.where((scores > 0) & (scores <= 1), scores, 0), sound, rows, partition, bounds)


def rank_rows(scores: Array, sound: Bool[Array, " n"], rows: Rows, partition: Partition, bounds: Array) -> LearnedBand:
    """The band of scored rows. One that is not sound makes it invalid."""
    n_bins = partition.n_bins
    bins = partition._bins(rows.x)
    within_bounds = jnp.isfinite(rows.y) & (rows.y >= bounds[0][None]) & (rows.y <= bounds[1][None])
    sound &= (bins < n_bins) & within_bounds.reshape(len(bins), -1).all(axis=1)
    invalid = ~(bounds[0] < bounds[1]).all() | partition._broken()
    weight = None
    if rows.weight is not None:
        sound &= is_weight(rows.weight)
        weight = jnp.where(rows.present & sound, rows.weight, 0)
        invalid |= ~is_positive(weight).any()
    invalid |= (rows.present & ~sound).any()
    kept = rows.present & sound
    return sort_scores(partition, jnp.where(kept, scores, 0), jnp.where(kept, bins, n_bins), weight, bounds, invalid)


@program
def sort_scores(
    partition: Partition,
    scores: Float[Array, " n"],
    bins: Int[Array, " n"],
    weight: Float[Array, " n"] | None,
    bounds: Array,
    invalid: Array,
) -> LearnedBand:
    """The band of rows that are scored already."""
    carried = [] if weight is None else [weight]
    start, scores, bins, *carried = sort_within(scores, bins, partition.n_bins, bins, *carried)
    weight = carried[0] if carried else None
    return LearnedBand(
        partition, jnp.diff(start), bounds, invalid, scores, bins, weight, None, scores.dtype == np.float64
    )


class _BinRanks(NamedTuple):
    """Where each query's bin lies among the sorted scores, and what its rows weigh."""

    start: Array  # [q]
    stop: Array  # [q]
    before: Array  # [n + 1]: the weight of all earlier rows. It may wrap, but differences within a bin are right.
    weights: Weights | None

    @classmethod
    def of(cls, band: LearnedBand, queries: Queries) -> "_BinRanks":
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
    ladder = _BinRanks.of(band, queries)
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
    """The p-values of candidates that tie with the scores from `low` to `high`."""
    ladder = _BinRanks.of(band, queries)
    up_to_ties = take(ladder.before, ladder.place(band._scores, low, right=False))
    with_ties = take(ladder.before, ladder.place(band._scores, high, right=True))
    beaten = Beaten((up_to_ties - take(ladder.before, ladder.start))[:, None], (with_ties - up_to_ties)[:, None])
    return ranks_as_p_values(beaten, band.counts, ladder.weights, queries, key, low.dtype)[:, 0]
