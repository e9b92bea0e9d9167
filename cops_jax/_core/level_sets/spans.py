"""Find the sets of all bins in one loop, whose body usually runs once on an accelerator.

Each row has a *span*: the y that are nearer to it than to any other row of its bin, as far as a member can lie. The
spans of all bins make one line, which is held as a stack of *runs*, with the leftmost on top. A run is IN, OUT or
UNDECIDED. A *cut* divides each undecided top run into equal *strips*, and tests them. Once the top runs are decided,
the gaps among them are taken off, and each bin keeps its widest. Whatever is left waits for the next round, so no
capacity decides a result.
"""

import dataclasses
import math
from typing import Any, NamedTuple, Protocol, runtime_checkable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from cops_jax._base import (
    Bool,
    Float,
    Int,
    Packed,
    anywhere,
    current_plan,
    fori_loop,
    scatter,
    shifted,
    take,
    take_columns,
    while_loop,
)
from cops_jax._core.level_sets.enclosure import IN, OUT, UNDECIDED
from cops_jax._core.level_sets.sets import Sets, trusted_sets

_NARROWEST_GAP = 0.002  # In bandwidths. Where rows are dense, rounding alone could open a narrower one.


class Spans(NamedTuple):
    """The stretch of y that is nearest to each row, in order of bin and y. Offsets from a row are in bandwidths."""

    y: Array
    h: Array
    bin: Array  # the number of bins for a row that has none
    low: Array  # the offset at which the span begins
    high: Array  # and ends
    facts: Any  # whatever else the test needs to know of the row


@runtime_checkable
class StripTest(Protocol):
    """Decides the strips between some offsets in some spans. It may take several turns over that."""

    def __call__(self, spans: Spans, offsets: Float[Array, "p r"], turn: Array, tally: Array) -> "StripDecision":
        """The `tally` [2, strips, r] is that of the turn before, or zero. The bin is -1 for a span to be ignored."""


class StripDecision(NamedTuple):
    may_hold_member: Array  # [strips, r]
    is_kept: Array  # [strips, r]
    tally: Array
    is_final: Array  # If not, only the tally counts.


class _Runs(NamedTuple):
    """Stretches that are decided alike.

    Each begins at a *place* in a row's span, and lasts until the next one begins.
    """

    row: Array
    place: Array
    length: Array  # in places, if it is undecided
    state: Array


class _FinishedGaps(NamedTuple):
    """The gaps that one round takes off the stack. A set's gaps include the two outside it."""

    first_bin: Array
    bin: Array  # the number of bins for an entry that is no gap
    left: Array
    right: Array


class _Widest(NamedTuple):
    """The widest gaps of each set so far."""

    ends: Array  # [bins, max_gaps, 2], in no order; +inf where there is none
    found: Array  # [bins]: how many there were in all


class _RunStack(NamedTuple):
    runs: Array  # [4, capacity]: the fields of `_Runs`
    top: Array
    turn: Array  # of the test of the top runs
    tally: Array


def sets_on_spans(
    spans: Spans,
    state: Int[Array, " n"],
    stops_short: Bool[Array, " n"],
    test: StripTest,
    n_bins: int,
    max_intervals: int,
) -> Sets:
    """The set of each bin, in `max_intervals` intervals at most.

    `state` is what is known of each span. One `stops_short` if no member lies between its end and the next span.
    """
    plan = current_plan()
    # About as many runs as are undecided at first. In a bin of very many rows, their number stops growing.
    expected = min(plan.runs_factor * math.sqrt(len(state) * n_bins), 128 * n_bins + 4096)
    width = min(64 * math.ceil(expected / 64), plan.runs)
    search = _SpanSearch(Packed.of(spans), test, len(state), n_bins, spans.y.dtype, width, plan.strips)

    def is_busy(progress: tuple[_RunStack, _Widest]) -> Array:
        return anywhere(progress[0].top < search.bottom)

    def one_round(progress: tuple[_RunStack, _Widest]) -> tuple[_RunStack, _Widest]:
        stack, widest = progress
        if plan.cuts == 1:
            stack = search.cut(stack)
        else:
            stack = fori_loop(0, plan.cuts, lambda _, stack: search.cut(stack), stack)
        stack, gaps = search.take_gaps(stack)
        return stack, _keep_widest(widest, gaps)

    max_gaps = max_intervals + 1  # with the two outside
    none = _Widest(jnp.full((n_bins, max_gaps, 2), jnp.inf, spans.y.dtype), jnp.zeros(n_bins, jnp.int32))
    _, widest = while_loop(is_busy, one_round, (search.begin(state, stops_short, spans.low < spans.high), none))
    ends = lax.sort(widest.ends, 1, is_stable=False)  # Gaps do not overlap, so both ends sort alike.
    lower = ends[:, :-1, 1]
    upper = jnp.where(lower < jnp.inf, ends[:, 1:, 0], -jnp.inf)
    return trusted_sets(lower, upper, widest.found > max_gaps)


@dataclasses.dataclass(frozen=True)
class _SpanSearch:
    """The steps of the search, on a stack of runs.

    The stack's first and last runs belong to no row. They are IN, so that every real gap has two neighbours.
    """

    spans: Packed[Spans]
    test: StripTest
    n_rows: int
    n_bins: int
    dtype: np.dtype
    width: int  # the runs that are cut at once
    strips: int  # into which each is cut: a power of two

    @property
    def depth(self) -> int:
        """The most cuts of one span. Across the strips that they leave, S changes by less than the slack."""
        # That gives a span at least 2^20 places in float32, and 2^40 in float64.
        return math.ceil(5 * self.dtype.itemsize / math.log2(self.strips))

    @property
    def places(self) -> int:
        """The number of places in a span."""
        return self.strips**self.depth

    @property
    def bottom(self) -> int:
        """Where the last run lies. Each row starts with two at most, and each depth holds what one cut makes."""
        return 2 * (self.n_rows + 1) + self.depth * self.width * self.strips

    def begin(self, state: Array, stops_short: Array, has_length: Array) -> _RunStack:
        """A run for each span, and one for the stretch after each span that stops short."""
        state = lax.optimization_barrier(state)  # A run and the next must see the same state, however floats round.
        after = jnp.where(stops_short, OUT, state)
        is_stretch = np.array([[False], [True]])
        span_is_new = jnp.where(state == UNDECIDED, has_length, state != shifted(after, 1, OUT))
        is_new = jnp.where(is_stretch, (after != state)[None], span_is_new[None])
        number = 2 * lax.broadcasted_iota(jnp.int32, is_new.shape, 1) + 2 + is_stretch.astype(np.int32)
        numbered = _numbered(number, jnp.where(is_stretch, OUT, state[None]), is_new)
        opening = _numbered(np.arange(2, dtype=np.int32), np.array([IN, OUT], np.int32), np.True_)
        number, state, count = _in_order(lax.concatenate([opening, numbered.ravel()], 0))

        integer = self.spans.words.dtype
        row = jnp.where(number < 2, self.n_rows, (number >> 1) - 1).astype(integer)
        place = (number & 1).astype(integer) * self.places
        runs = jnp.stack(_Runs(row, place, jnp.full_like(row, self.places), state.astype(integer)))
        slot = lax.broadcasted_iota(jnp.int32, (4, self.bottom + self.width), 1)
        last = np.array([self.n_rows, 0, 0, IN], integer)[:, None]
        stacked = jnp.where(slot < self.bottom, jnp.pad(runs, ((0, 0), (self.bottom - len(row), self.width))), last)
        tally = jnp.zeros((2, self.strips, self.width), jnp.int32)
        return _RunStack(stacked, self.bottom - count, jnp.int32(0), tally)

    def cut(self, stack: _RunStack) -> _RunStack:
        """Cut the undecided ones among the top runs into strips, and join neighbours that are decided alike."""
        runs = self._top_runs(stack)
        is_open = runs.state == UNDECIDED
        spans = self.spans.take(runs.row)
        bits = int(math.log2(self.strips))
        length = runs.length >> bits
        places = runs.place[None] + length[None] * np.arange(self.strips + 1, dtype=length.dtype)[:, None]
        tested = spans._replace(bin=jnp.where(is_open, spans.bin, -1))
        tally = jnp.where(stack.turn > 0, stack.tally, 0)
        verdict = self.test(tested, self._offsets(spans, places), stack.turn, tally)

        is_kept = verdict.is_kept | (length == 1)[None]
        found = jnp.where(verdict.may_hold_member, jnp.where(is_kept, IN, UNDECIDED), OUT)
        state = jnp.where(is_open[None] & verdict.is_final, found, runs.state[None]).astype(jnp.int32).T.ravel()
        state = lax.optimization_barrier(state)  # as in `begin`
        number = jnp.arange(len(state), dtype=jnp.int32)
        is_new = (state == UNDECIDED) | (state != shifted(state, 1, -1))
        # Until the test is final, each run stays as it is.
        is_old = (number & (self.strips - 1) == 0) & (stack.top + (number >> bits) <= self.bottom)
        number, state, count = _in_order(_numbered(number, state, jnp.where(verdict.is_final, is_new, is_old)))

        parents = _Runs(*take_columns(stack.runs, stack.top + (number >> bits)))
        length = jnp.where(verdict.is_final, parents.length >> bits, parents.length)
        place = parents.place + length * (number & (self.strips - 1)).astype(length.dtype)
        strips = jnp.stack(_Runs(parents.row, place, length, state.astype(length.dtype)))
        below = jnp.minimum(stack.top + self.width, self.bottom + 1)
        stacked = lax.dynamic_update_slice_in_dim(
            stack.runs, strips, below - len(number), 1, allow_negative_indices=False
        )
        return _RunStack(stacked, below - count, jnp.where(verdict.is_final, 0, stack.turn + 1), verdict.tally)

    def take_gaps(self, stack: _RunStack) -> tuple[_RunStack, _FinishedGaps]:
        """Take off the runs that are IN and OUT by turns, up to the last that is IN, and give their gaps."""
        runs = self._top_runs(stack)
        number = np.arange(self.width, dtype=np.int32)
        by_turns = (runs.state == np.where(number % 2, OUT, IN).astype(runs.state.dtype)) & (number < self.width - 1)
        n_gaps = (lax.argmin(by_turns, 0, jnp.int32) - 1) >> 1
        n_gaps = jnp.where(stack.turn == 0, n_gaps, 0)  # A test that goes on needs the runs where they are.

        spans = self.spans.take(runs.row)
        bins = jnp.where(runs.row < self.n_rows, spans.bin, self.n_bins)
        # An end moves outward by the error of its offset. Rounding to the nearest float then passes no other float.
        limits = np.finfo(self.dtype)
        outward = np.where(number % 2, 64, -64).astype(self.dtype) * limits.eps
        distance = (self._offsets(spans, runs.place[None])[0] + outward) * spans.h
        distance = lax.clamp(limits.min, distance, limits.max)  # As in `_offsets`: all programs round an end alike.
        y = lax.clamp(limits.min, spans.y + distance, limits.max)

        # Where an OUT run leads into another bin, it is a gap of each: after one set, and before the next.
        is_out = number % 2 == 1
        is_inner = bins == jnp.where(is_out, shifted(bins, -1, 0), shifted(bins, 1, 0))
        left = jnp.where(is_out, y, -jnp.inf)
        right = jnp.where(is_out, jnp.where(is_inner, shifted(y, -1, 0), jnp.inf), y)
        is_gap = jnp.where(is_out, right - left > _NARROWEST_GAP * spans.h, ~is_inner)
        is_taken = (number > 0) & (number <= 2 * n_gaps)
        gaps = _FinishedGaps(bins[0], jnp.where(is_gap & is_taken, bins, self.n_bins), left, right)
        return stack._replace(top=stack.top + 2 * n_gaps), gaps

    def _top_runs(self, stack: _RunStack) -> _Runs:
        # A CPU would repeat a slice inside each kernel that reads it, and then not use its vector instructions.
        return _Runs(*take_columns(stack.runs, stack.top + np.arange(self.width, dtype=np.int32)))

    def _offsets(self, spans: Spans, places: Int[Array, "p r"]) -> Float[Array, "p r"]:
        share = places.astype(self.dtype) * (1 / self.places)
        length = (spans.high - spans.low)[None]
        # The minimum keeps XLA from fusing the product and the sum in some kernels only, so all find the same offsets.
        return spans.low[None] + jnp.minimum(length * share, length)


def _numbered(number: ArrayLike, state: ArrayLike, wanted: ArrayLike) -> Array:
    """A number and a state as one integer, which sorts much faster than a pair; -1 if it is not wanted."""
    return jnp.where(wanted, jnp.left_shift(number, 2) + state, -1)


def _in_order(numbered: Array) -> tuple[Array, Array, Array]:
    """Numbers and states, with the wanted ones last and in order; and how many those are."""
    ordered = lax.sort(numbered, is_stable=False)
    return jnp.maximum(ordered, 0) >> 2, ordered & 3, len(ordered) - lax.argmax(ordered >= 0, 0, jnp.int32)


def _keep_widest(widest: _Widest, new: _FinishedGaps) -> _Widest:
    """Add some gaps. They come from left to right, so only the first one's bin can have any already."""
    n_bins, max_gaps, _ = widest.ends.shape
    old_left, old_right = take(widest.ends, new.first_bin).T
    bins = jnp.pad(new.bin, (max_gaps, 0), constant_values=new.first_bin)
    left = lax.concatenate([old_left, new.left], 0)
    right = lax.concatenate([old_right, new.right], 0)
    narrowness = jnp.where(left < jnp.inf, left / 2 - right / 2, 1)  # Halves cannot overflow.
    bins, _, left, right = lax.sort((bins, narrowness, left, right), num_keys=3, is_stable=False)
    # The kept gaps of a bin lie side by side, so their places differ modulo `max_gaps`.
    is_kept = (bins != shifted(bins, max_gaps, -1)) & (bins < n_bins)
    slot = jnp.where(is_kept, bins * max_gaps + np.arange(len(bins), dtype=np.int32) % max_gaps, n_bins * max_gaps)
    ends = scatter("set", widest.ends.reshape(-1, 2), slot, jnp.stack([left, right], axis=1))
    found = widest.found.at[new.bin].add(1, mode="drop", wrap_negative_indices=False)
    return _Widest(ends.reshape(n_bins, max_gaps, 2), found)
