"""Ranks over strips of y, for the local score on a lattice.

A candidate raises the scores of only the rows near it. Call a row *lifted* if L_i <= S < L_i + K_i. Then

    y is a member   <=>   #{i : L_i <= S} - #{lifted rows} >= k   <=>   L_(k + the number of lifted rows) <= S.

So a rank takes a few neighbours in order of y, and one look into the sorted scores.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import Bool, Float, Int, Packed, any_of, current_plan, running_sum, shifted, take
from cops_jax._core.density import Lattice, Position, negligible, slack, tolerance
from cops_jax._core.level_sets import Spans, StripDecision

_NARROW = 0.008  # In bandwidths: a strip this narrow is kept whole if one of its ends is a member.


class SpanFacts(NamedTuple):
    """What the test needs to know of the row in whose span a strip lies."""

    position: Position
    per_h: Array  # 1 / h
    kth_place: Array  # of its bin's k-th score, among the ascending scores
    stop: Array  # where its bin's scores end there
    last_in_doubt: Array  # the last entry of that list up to this row


class InDoubt(NamedTuple):
    """Ranked rows whose score is within 1 of their bin's k-th. No candidate moves any other across it."""

    y: Array
    bin: Array
    baseline: Array  # L_i
    ties: Array  # how many such rows have this y


def list_in_doubt(
    rows: InDoubt, in_doubt: Bool[Array, " n"], most_rows: int
) -> tuple[Packed[InDoubt], Int[Array, " n"]]:
    """List the sorted rows that are in doubt, with ties joined and empty entries at both ends.

    Also give the last entry up to each row.
    """
    is_tied = (rows.y == shifted(rows.y, 1, 0)) & (rows.bin == shifted(rows.bin, 1, -1))
    is_first = in_doubt & ~(is_tied & shifted(in_doubt, 1, False))
    margin = _each_side(most_rows)
    entry = running_sum(is_first.astype(jnp.int32)) + (margin - 1)
    y, bins, baseline = (jnp.where(is_first, column, 0) for column in (rows.y, rows.bin, rows.baseline))
    length = len(entry) + 2 * margin
    listed = Packed.of(InDoubt(y, bins, baseline, rows.ties))
    return listed.merged(jnp.where(in_doubt, entry, length), length), entry


def _each_side(most_rows: int) -> int:
    """How many rows in doubt one turn takes from each side of a span. A large sample has more of them within reach."""
    return max(current_plan().neighbours // 2, 16 * int(most_rows ** (1 / 3) / 16))


class _Limit(NamedTuple):
    """A line across each strip, by its values at the two ends, that the rows' scores are compared with."""

    left: Array
    right: Array


class _Neighbours(NamedTuple):
    """One turn's rows in doubt. The last two axes are the side of the span, and the rows on that side."""

    baseline: Array  # [1, r, 2, m]: L_i
    left: Array  # [strips, r, 2, m]: L_i + K_i at the left end of each strip
    right: Array
    ties: Array  # [1, r, 2, m]: 0 for an entry of another bin
    are_last: Array  # whether all the others are out of reach


@dataclasses.dataclass(frozen=True)
class LiftedTest:
    """A `StripTest`. Each turn tallies the lifted rows among some more neighbours, until none is within reach."""

    lattice: Lattice
    ascending: Array
    in_doubt: Packed[InDoubt]
    method: str

    def __call__(self, spans: Spans, offsets: Array, turn: Array, tally: Array) -> StripDecision:
        facts: SpanFacts = spans.facts
        width = (offsets[-1:] - offsets[:1]) * (1.001 / (len(offsets) - 1))  # rounded up
        upper, lower = self._limits(self.lattice.near(facts.position, offsets), width)
        highest = jnp.maximum(*upper)
        lowest = jnp.minimum(*lower)

        is_final = jnp.ones((), bool)
        if self.method == "exact":
            others = self._neighbours(spans, offsets, turn)
            tally += _lifted(others, upper, lower)
            is_final = others.are_last

        place = facts.kth_place[None, None] + tally
        # The margin keeps every row that was tallied under its limit, even if that is rounded in another way here.
        limit = jnp.stack([highest * (1 + 8 * np.finfo(offsets.dtype).eps), lowest])
        reached = jnp.maximum(take(self.ascending, place), 0) <= limit
        may_hold_member, is_kept = reached & (place < facts.stop[None, None])
        # Two strips of half that width are kept if either has a member.
        padded = jnp.pad(is_kept, ((1, 1), (0, 0)))
        beside = padded[:-2] | padded[2:]
        is_kept |= beside & (width <= _NARROW / 2)
        return StripDecision(may_hold_member, is_kept | (width <= tolerance(offsets.dtype) / 4), tally, is_final)

    def _limits(self, height: Float[Array, "p r"], width: Float[Array, "1 r"]) -> tuple[_Limit, _Limit]:
        """Lines above and below S, with the slack for ties, given its `height` at the ends of the strips.

        A row can be beaten within a strip only if its score is under the upper line at one end. It is beaten all
        through the strip if its score is under the lower line at both ends.
        """
        level = height + slack(height) - float(self.method == "inner")
        upper = level + height * bulge(width)
        sag = _sag(jnp.maximum(height[:-1], height[1:]) * (1 + bulge(width)), width, self.lattice.most_rows)
        # A narrow strip needs only a member at its higher end, so nothing is asked of the other.
        falls = height[:-1] >= height[1:]
        left = jnp.where(width <= _NARROW, jnp.where(falls, level[:-1], jnp.inf), level[:-1] - sag)
        right = jnp.where(width <= _NARROW, jnp.where(falls, jnp.inf, level[1:]), level[1:] - sag)
        return _Limit(upper[:-1], upper[1:]), _Limit(left, right)

    def _neighbours(self, spans: Spans, offsets: Array, turn: Array) -> _Neighbours:
        facts: SpanFacts = spans.facts
        each_side = _each_side(self.lattice.most_rows)
        start = np.array([1 - each_side, 1], np.int32) + np.array([-each_side, each_side], np.int32) * turn
        others = self.in_doubt.windows(facts.last_in_doubt[:, None] + start[None], each_side)
        ties = jnp.where(others.bin == _for_each_row(spans.bin), others.ties, 0)
        distance = (others.y - _for_each_row(spans.y)) * _for_each_row(facts.per_h)

        reach = math.sqrt(-2 * math.log(negligible(offsets.dtype)))
        baseline = others.baseline[None]

        def scores(offsets: Array) -> Array:
            u = _for_each_row(offsets) - distance[None]
            return baseline + jnp.exp(jnp.where(jnp.abs(u) < reach, -(u**2) / 2, -jnp.inf))

        more_below = (ties[:, 0, 0] > 0) & (offsets[0] - distance[:, 0, 0] < reach)
        more_above = (ties[:, 1, -1] > 0) & (distance[:, 1, -1] - offsets[-1] < reach)
        # Scoring each end twice takes less than storing the scores.
        return _Neighbours(
            baseline, scores(offsets[:-1]), scores(offsets[1:]), ties[None], ~any_of(more_below | more_above)
        )


def _lifted(others: _Neighbours, upper: _Limit, lower: _Limit) -> Int[Array, "2 strips r"]:
    """How many rows are surely lifted all through each strip, and how many may be lifted somewhere in it."""
    everywhere = (others.left > _for_each_row(upper.left)) & (others.right > _for_each_row(upper.right))
    everywhere &= others.baseline <= _for_each_row(jnp.maximum(*upper))
    somewhere = (others.left > _for_each_row(lower.left)) | (others.right > _for_each_row(lower.right))
    somewhere &= others.baseline <= _for_each_row(jnp.minimum(*lower))

    def add(first: tuple[Array, Array], second: tuple[Array, Array]) -> tuple[Array, Array]:
        return first[0] + second[0], first[1] + second[1]

    # One reduction of both counts reads the scores once.
    counted = jnp.where(everywhere, others.ties, 0), jnp.where(somewhere, others.ties, 0)
    return jnp.stack(lax.reduce(counted, (np.int32(0), np.int32(0)), add, (2, 3)))


def _for_each_row(values: Array) -> Array:
    return values[..., None, None]


def bulge(width: Array) -> Array:
    """A bound on exp(width^2 / 8) - 1, the share by which S can rise above its chord. Where it fails, it is over 1."""
    return width**2 / 8 * (1 + width**2 / 8)


def _sag(upper: Array, width: Array, most_rows: int) -> Array:
    """How far S, or S less one term, can fall below its chord across a strip in which it is at most `upper`."""
    # S'' <= 2 S log(m / S) <= 2 S log(4 m) + 1/2
    return width**2 / 4 * (upper * math.log(4 * most_rows) + 0.25)
