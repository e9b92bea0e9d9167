"""The local score with the Gaussian kernel and no weights, from a `Lattice`.

The fit has no loop, and the sets of all bins take a single one. A row's *span* is the y that are nearer to it than to
any other row of its bin. The Sandwich Lemma shows most spans to lie wholly in the set or out of it. The rest are cut
into equal *strips*, which `LiftedTest` decides. See section 6 of docs/method/derivation.md.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    Int,
    Packed,
    SortKey,
    current_plan,
    offsets,
    order_by,
    program,
    program_with_table,
    pytree,
    running_sum,
    scatter,
    shifted,
    sizes,
    sort_by_segment,
    take,
    take_rows,
)
from cops_jax._core.conformity.interface import Queries, Request, Sample, Solved
from cops_jax._core.conformity.isolated import has_vanished, radius
from cops_jax._core.conformity.local.lifted import InDoubt, LiftedTest, SpanFacts, bulge, list_in_doubt
from cops_jax._core.conformity.local.p_values import ScoreOrder, beaten_rows
from cops_jax._core.density import GAUSSIAN, Lattice, LatticeSum, Position, negligible, slack
from cops_jax._core.level_sets import IN, OUT, UNDECIDED, Sets, Spans, sets_on_spans, trusted_sets
from cops_jax._core.ranks import Beaten


class _LatticeRows(NamedTuple):
    """The rows in order of bin and y, with what the lattice says of each."""

    y: Array
    bin: Array
    ranked_in: Array
    h: Array
    gap_below: Array  # bandwidths to the row before, or inf if that is in another bin
    position: Position
    height: Array  # S(Y_i), which is L_i + 1
    slope: Array  # of log S there

    @property
    def gap_above(self) -> Array:
        """Bandwidths to the next row."""
        return shifted(self.gap_below, -1, np.inf)

    @property
    def marked_scores(self) -> Array:
        """L_i, marked as in `isolated.py`."""
        baseline = self.height - 1
        return jnp.where(has_vanished(GAUSSIAN, baseline), -jnp.minimum(self.gap_below, self.gap_above), baseline)


class _Threshold(NamedTuple):
    """Where a bin's set is cut."""

    kth: Array  # L_(k), which is negative if it has vanished
    kth_place: Array  # among the ascending scores
    stop: Array  # one past the bin's last score among them
    reach: Array  # no member is more bandwidths from a row; 0 if the set is the whole line
    extent: Array  # the bandwidths from its first row to its last


@pytree
class LatticeScore:
    """The local score, fitted on a lattice."""

    lattice: Lattice
    rows: _LatticeRows
    ascending: Array  # [n]: the marked scores of the ranked rows, in order of bin and size

    @staticmethod
    @program
    def fit(sample: Sample) -> "LatticeScore":
        y, bins, ranked_in = _in_order(sample)
        h = take(sample.h, bins)
        below = jnp.where(bins == shifted(bins, 1, -1), (y - shifted(y, 1, 0)) / h, jnp.inf)
        lattice, position = Lattice.of(y, h, below, sample.most_rows)
        rows = _LatticeRows(y, bins, ranked_in, h, below, position, *lattice.at(position))
        _, ascending = sort_by_segment(sample.n_bins, ranked_in, rows.marked_scores)
        return LatticeScore(lattice, rows, ascending)

    def sets(self, sample: Sample, queries: Queries, request: Request) -> Solved:
        return Solved(self.sets_of_bins(sample, request), queries.bin)

    @program_with_table
    def sets_of_bins(self, sample: Sample, request: Request) -> Sets:
        """The set of each bin."""
        rows = self.rows
        thresholds = self._thresholds(sample, request)
        threshold = Packed.of(thresholds).take(rows.bin)
        baseline = rows.height - 1
        # A candidate adds at most 1 to a score, so only rows within 1 of L_(k) can decide whether it is a member.
        is_in_doubt = (rows.ranked_in < sample.n_bins) & (jnp.abs(baseline - threshold.kth) <= 1)
        single_rows = InDoubt(rows.y, rows.bin, baseline, ties=jnp.ones_like(rows.bin))
        in_doubt, last = list_in_doubt(single_rows, is_in_doubt, sample.most_rows)

        # A span ends halfway to the next row, or where no member can lie. If L_(k) has vanished, all of it is kept.
        low = -jnp.minimum(rows.gap_below / 2, threshold.reach)
        high = jnp.minimum(rows.gap_above / 2, threshold.reach)
        state = jnp.where(threshold.kth < 0, IN, self._sandwiched(low, high, threshold, request.method))
        state = jnp.where((rows.bin < sample.n_bins) & (threshold.reach > 0), state, OUT)
        test = LiftedTest(self.lattice, self.ascending, in_doubt, request.method)
        facts = SpanFacts(rows.position, 1 / rows.h, threshold.kth_place, threshold.stop, last)
        spans = Spans(rows.y, rows.h, rows.bin, low, high, facts)
        stops_short = rows.gap_above / 2 > threshold.reach
        sets = sets_on_spans(spans, state, stops_short, test, sample.n_bins, request.max_intervals)
        return _finished(sets, thresholds.reach == 0, request.bounds)

    def marked_scores(self, sample: Sample) -> Float[Array, " n"]:
        """The rows' marked scores, in the order of the sample."""
        order = order_by(SortKey.up_to(sample.n_bins, sample.bin), SortKey.of_floats(sample.y))
        return scatter("set", jnp.zeros_like(sample.y), order, self.rows.marked_scores)

    def in_order(self, sample: Sample, weight: Array | None) -> ScoreOrder:
        rows = self.rows
        sorted_sample = dataclasses.replace(sample, y=rows.y, bin=rows.bin, ranked_in=rows.ranked_in)
        return ScoreOrder.of(sorted_sample, rows.marked_scores, None)

    def beaten(self, sample: Sample, rows: ScoreOrder, queries: Queries, y: Float[Array, "#q G"]) -> Beaten:
        start = offsets(sizes(sample.bin, sample.n_bins))
        return beaten_rows(_SumsOfBins(self, start), sample, rows, queries, y)

    def _thresholds(self, sample: Sample, request: Request) -> _Threshold:
        needed = request.needed
        stop = running_sum(request.counts)
        kth_place = jnp.maximum(stop - request.counts + needed - 1, 0)
        kth = take(self.ascending, kth_place)
        kth = jnp.maximum(kth, 0) if request.method == "inner" else kth
        n_rows = request.counts if sample.ranked_in is None else sizes(sample.bin, sample.n_bins)
        last = jnp.maximum(running_sum(n_rows) - 1, 0)
        extent = (take(self.rows.y, last) - take(self.rows.y, jnp.maximum(last + 1 - n_rows, 0))) / sample.h
        # Where the k-th score has vanished, the set is all y within its radius of a row. Any other ends before S is
        # negligible. That reach is the same for all alphas and methods, so they cut the same strips and nest.
        negligible_gap = math.sqrt(-2 * math.log(negligible(kth.dtype)))
        reach = radius(jnp.where(kth < 0, kth, -negligible_gap), n_rows)
        is_whole = (needed == 0) | jnp.isinf(4 * reach * sample.h)
        return _Threshold(kth, kth_place, stop, jnp.where(is_whole, 0, reach), extent)

    def _sandwiched(self, low: Array, high: Array, threshold: _Threshold, method: str) -> Int[Array, " n"]:
        """What the Sandwich Lemma says of each row's span, given bounds on S across it."""
        rows = self.rows
        widest = 2 * self.lattice.design.reach

        def most(gap: Array, neighbour: Array) -> Array:
            neighbour = jnp.where(gap < widest, neighbour, 0)
            chord = jnp.maximum(rows.height, (rows.height + neighbour) / 2)
            # Between two rows, every term of S is largest at one of them.
            return jnp.minimum(chord * (1 + bulge(jnp.minimum(gap, widest))), rows.height + neighbour)

        def least(t: Array) -> Array:
            # log S + t^2 / 2 is convex, so S(Y + t) >= S(Y) exp(t slope - t^2 / 2).
            return rows.height * (1 + t * (rows.slope - t / 2))

        most_below = most(rows.gap_below, shifted(rows.height, 1, 0))
        most_above = most(rows.gap_above, shifted(rows.height, -1, 0))
        upper = jnp.maximum(most_below, most_above)
        lower = jnp.minimum(least(low), least(high))
        # The k-th augmented score is L_(k) plus some K_i. Those are all near 1 if the bandwidth dwarfs the bin.
        least_term = jnp.maximum(1 - (threshold.extent + jnp.maximum(-low, high)) ** 2 / 2, 0)
        least_added = least_term if method == "exact" else float(method == "inner")
        is_out = upper + slack(upper) < threshold.kth + least_added
        is_in = lower + slack(lower) >= threshold.kth + float(method != "sandwich")
        return jnp.where(is_out, OUT, jnp.where(is_in, IN, np.int32(UNDECIDED)))


class _SumsOfBins(NamedTuple):
    """The `Sums` that p-values are read from."""

    score: LatticeScore
    start: Array  # [bins + 1]: of each bin's rows

    def density(self, sample: Sample, bin: Int[Array, ""]) -> LatticeSum:
        rows = self.score.rows
        start = take(self.start, bin)
        stop = take(self.start, bin + 1)
        return LatticeSum(self.score.lattice, rows.y, rows.position, start, stop, take(sample.h, bin))

    def per_step(self, points: int) -> int:
        plan = current_plan()
        return max(plan.pairs // (points * plan.most_points), 1)


def _in_order(sample: Sample) -> tuple[Array, Array, Array]:
    """Each row's y, bin and the bin in which it is ranked. Among tied rows, the ranked ones lie side by side."""
    if sample.ranked_in is not None:
        bins, y, ranked_in = sort_by_segment(sample.n_bins, sample.bin, sample.y, sample.ranked_in)
        return y, bins, ranked_in
    if sample.copies > 1:
        y, bins = take_rows((sample.y, sample.bin), order_by(SortKey.up_to(sample.n_bins, sample.bin)))
        return jnp.where(bins < sample.n_bins, y, 0), bins, bins
    bins, y = sort_by_segment(sample.n_bins, sample.bin, sample.y)
    return y, bins, bins


def _finished(sets: Sets, is_whole: Bool[Array, " b"], bounds: Float[Array, " 2"]) -> Sets:
    """Cut sets to the bounds, and give all y to the bins that need no rank."""
    # Beyond a bin's last row, ranks only fall. So no interval lies wholly outside the bounds.
    is_first = np.arange(sets.lower.shape[1])[None] == 0
    is_used = jnp.where(is_whole[:, None], is_first, sets.lower < jnp.inf)
    lower = jnp.where(is_whole[:, None], bounds[0], sets.lower.clip(bounds[0], bounds[1]))
    upper = jnp.where(is_whole[:, None], bounds[1], sets.upper.clip(bounds[0], bounds[1]))
    return trusted_sets(jnp.where(is_used, lower, jnp.inf), jnp.where(is_used, upper, -jnp.inf), sets.merged)
