"""Split conformal ranks: of a score that was trained on other rows, so that no candidate moves it.

A larger score is stranger. In a bin of m rows,

    p(s) = (1 + #{i in the bin : s_i >= s}) / (m + 1),

so a score is a member up to the k-th largest s_i. Scores may have trailing axes, whose entries are ranked apart: each
pair of a bin and an entry is a *segment*.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    SortKey,
    any_of,
    constant,
    differentiable_program,
    each,
    heavy_program,
    is_traced,
    kth_smallest,
    offsets,
    order_by,
    pytree,
    search_sorted,
    sizes,
    static,
    take,
)
from cops_jax._core.bands import NewRows, Partition, Rows, binned_queries, ranks_as_p_values
from cops_jax._core.conformity import Queries
from cops_jax._core.ranks import Beaten, Magnitudes, Weights, confident_rank, is_positive, is_weight, required_rank


@pytree
class Ranks:
    """The scores of the ranked rows within their bins, for any alpha. Make one with `scores.fit` or `load`.

    Attributes:
        partition: the bins within which coverage holds.
        counts: [n_bins] the rows ranked in each bin.
        invalid: whether bad input arrived under tracing, where nothing can raise. All thresholds are
            then infinite and all p-values 1.
        columns: the names of x's columns, if it was a frame.
    """

    partition: Partition
    counts: Array
    invalid: Array
    _scores: Array  # [n, ...]
    _ranked_in: Array  # [n]; `n_bins` for a row to ignore
    _weight: Array | None  # [n]
    columns: tuple[str, ...] | None = static()
    _float64: bool = static()
    _entries: tuple[str, ...] | None = static(default=None, kw_only=True)  # the names of a frame of scores

    @property
    def _dtype(self) -> np.dtype:
        return self._scores.dtype

    @property
    def _shape(self) -> tuple[int, ...]:
        """That of one row's scores."""
        return self._scores.shape[self._ranked_in.ndim :]

    def _details(self) -> str:
        return f", shape={self._shape}" if self._shape else ""

    def __repr__(self) -> str:
        name = type(self).__name__
        if is_traced(self) or np.ndim(self.counts) != 1:
            return f"{name}(traced or batched)"
        counts, invalid = jax.device_get((self.counts, self.invalid))
        flags = ", weighted=True" * (self._weight is not None) + ", invalid=True" * bool(invalid)
        return f"{name}(bins={len(self.partition._names())}, rows={counts.sum()}{self._details()}{flags})"


@differentiable_program
def rank_rows(rows: Rows, partition: Partition) -> Ranks:
    """The ranks of rows whose y are their scores. A NaN among those, or any other fault, makes them invalid."""
    n_bins = partition.n_bins
    bins = partition._bins(rows.x)
    is_sound = (bins < n_bins) & ~jnp.isnan(rows.y).reshape(len(bins), -1).any(axis=1)
    invalid = partition._broken()
    weight = None
    if rows.weight is not None:
        is_sound &= is_weight(rows.weight)
        weight = jnp.where(rows.present & is_sound, rows.weight, 0)
        invalid |= ~any_of(is_positive(weight))
    invalid |= any_of(rows.present & ~is_sound)
    kept = rows.present & is_sound
    bins = jnp.where(kept, bins, n_bins)
    scores = _where_rows(kept, rows.y, 0)
    return Ranks(
        partition, sizes(bins, n_bins), jnp.asarray(invalid), scores, bins, weight, None, scores.dtype == np.float64
    )


def _where_rows(wanted: Bool[Array, " n"], values: Float[Array, " n *entries"], otherwise: float) -> Array:
    return jnp.where(wanted.reshape(-1, *(1,) * (values.ndim - 1)), values, otherwise)


def _segments(ranks: Ranks, bins: Int[Array, " q"]) -> Int[Array, " qE"]:
    """The segment of each entry of rows in these bins. For a row in none, it is the number of segments."""
    entries = math.prod(ranks._shape)
    segments = bins[:, None] * entries + jnp.arange(entries, dtype=jnp.int32)[None]
    return jnp.minimum(segments, ranks.partition.n_bins * entries).ravel()


def ranks_needed(ranks: Ranks, alpha: Float[Array, ""], delta: Float[Array, ""] | None) -> Int[Array, " b"]:
    """k: how many of each bin's unweighted rows a member must match or beat."""
    if delta is None:
        return required_rank(alpha, ranks.counts)
    return confident_rank(alpha, delta.astype(alpha.dtype), ranks.counts, len(ranks._ranked_in))


class BinThresholds(NamedTuple):
    """The thresholds of unweighted ranks. A vector of alphas adds a leading axis."""

    scores: Array  # [bins, ...]
    needed: Array  # [bins]: k


@differentiable_program
def bin_thresholds(ranks: Ranks, alpha: Array, delta: Array | None) -> BinThresholds:
    """The k-th largest score of each segment, which is selected with no sort of all rows."""
    segments = _segments(ranks, ranks._ranked_in)

    def at(alpha: Array) -> BinThresholds:
        needed = ranks_needed(ranks, *constant((alpha, delta)))
        from_below = jnp.maximum(ranks.counts + 1 - jnp.maximum(needed, 1), 1).repeat(math.prod(ranks._shape))
        kth = kth_smallest(ranks._scores.ravel(), segments, from_below).reshape(-1, *ranks._shape)
        return BinThresholds(_where_rows(needed > 0, kth, np.inf), needed)

    return each(at, alpha) if alpha.ndim else at(alpha)


@differentiable_program
def shared_thresholds(of_bins: BinThresholds, partition: Partition, invalid: Array, x: Float[Array, "q d"]) -> Array:
    """[q, ...] The threshold of each x, among those of the bins."""
    queries = binned_queries(partition, invalid, NewRows(x))

    def at(scores: Array) -> Array:
        return _where_rows(queries.wanted, take(scores, queries.bin), np.inf)

    return (jax.vmap(at) if of_bins.needed.ndim == 2 else at)(of_bins.scores)


class SortedScores(NamedTuple):
    """All entries of the ranked rows, in order of segment and from the strangest down."""

    order: Array  # [N]: their places among the flattened scores
    negated: Array  # [N]: minus their scores, which ascends within each segment
    start: Array  # [segments + 1]
    before: Array  # [N + 1]: the weight of all earlier ones. It may wrap, but differences within a segment are right.
    weights: Weights | None

    def place(self, ascending: Array, segments: Array, targets: Array, *, right: bool) -> Array:
        """Where each target belongs among the entries of its own segment."""

        def search(segment: Array, target: Array) -> Array:
            start = take(self.start, segment)
            return search_sorted(ascending, start, take(self.start, segment + 1), target[None], right=right)[0]

        return jax.vmap(search)(segments, targets)


@heavy_program
def sorted_scores(ranks: Ranks) -> SortedScores:
    entries = math.prod(ranks._shape)
    n_bins = ranks.partition.n_bins
    negated = -ranks._scores.ravel()
    order = order_by(SortKey.up_to(n_bins * entries, _segments(ranks, ranks._ranked_in)), SortKey.of_floats(negated))
    weights = None
    before = jnp.arange(len(order) + 1, dtype=jnp.int32)
    if ranks._weight is not None:
        weights = Weights.of(Magnitudes.of(ranks._weight), ranks._ranked_in, n_bins)
        before = offsets(take(weights.rows, order // entries))
    return SortedScores(order, take(negated, order), offsets(ranks.counts.repeat(entries)), before, weights)


@differentiable_program
def weighted_thresholds(ranks: Ranks, in_order: SortedScores, new: NewRows, alpha: Array) -> Array:
    """[q, ...] The score at which the stranger rows reach the weight that each query needs."""
    weights = in_order.weights
    assert weights is not None
    queries = binned_queries(ranks.partition, ranks.invalid, constant(new))
    own_start = take(in_order.start, take(_segments(ranks, ranks._ranked_in), in_order.order))
    reached = in_order.before[1:] - take(in_order.before, own_start)

    def at(alpha: Array) -> Array:
        needed = weights.needed(queries.magnitudes(), queries.bin, constant(alpha))
        place = in_order.place(
            reached, _segments(ranks, queries.bin), needed.repeat(math.prod(ranks._shape)), right=False
        )
        found = take(ranks._scores.ravel(), take(in_order.order, place)).reshape(-1, *ranks._shape)
        return _where_rows(queries.wanted & (needed > 0), found, np.inf)

    return each(at, alpha) if alpha.ndim else at(alpha)


@heavy_program
def split_p_values(ranks: Ranks, in_order: SortedScores, new: NewRows, least: Array, most: Array) -> Array:
    """[q, ...] The p-values of candidates that tie with the scores from `least` to `most`. They are 1 for a NaN."""
    queries: Queries = binned_queries(ranks.partition, ranks.invalid, new)
    segments = _segments(ranks, queries.bin)

    def weight_before(scores: Array, *, right: bool) -> Array:
        place = in_order.place(in_order.negated, segments, -scores.ravel(), right=right)
        weight = take(in_order.before, place) - take(in_order.before, take(in_order.start, segments))
        return weight.reshape(len(scores), -1)

    stranger = weight_before(most, right=False)
    beaten = Beaten(stranger, weight_before(least, right=True) - stranger)
    p = ranks_as_p_values(beaten, ranks.counts, in_order.weights, queries, new.key, least.dtype).reshape(least.shape)
    return _where_rows(queries.wanted, jnp.where(jnp.isnan(least) | jnp.isnan(most), 1, p), 1)
