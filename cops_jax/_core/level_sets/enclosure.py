"""Decide whether a strip of the y axis holds only members of a set, holds none, or must be cut finer.

Row i is beaten where baseline_i <= S(y) - coupling_i K_i(y). Chords bound the right side from above, and a chord is
highest at one of its ends. So a row that fails at both ends of a strip, against that bound, fails all through it. A
strip is dropped only if too little weight is left once such rows are out. Nothing else ever drops one.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, Int
from cops_jax._core.density import KernelSum, slack
from cops_jax._core.ranks import AugmentedScores, RankedRows

OUT = 0
IN = 1
UNDECIDED = 2

_NARROW = 0.009  # In bandwidths: a strip this narrow is kept whole if one of its ends is a member.
_WIDEST = 0.75  # Wider strips occur only where floats are sparse. No bound is trusted on them.


class StripCounts(NamedTuple):
    """A row can be beaten somewhere in a strip, all through it, or at one of the p nodes that end the strips."""

    somewhere: Array  # [p - 1]
    throughout: Array  # [p - 1]
    at_nodes: Array  # [p]


class Enclosure(NamedTuple):
    """S at the nodes, and values there whose chords bound S from above and below. All include the slack."""

    y: Array
    height: Array
    upper: Array
    lower: Array
    width: Array  # of the widest strip, in bandwidths

    def outcomes(self, scores: Float[Array, "p rows"], spread: Array | float = 0.0) -> StripCounts:
        """Which rows pass each test. Within a strip, their scores stray from chords by `spread` more than S does."""
        under_upper = scores - spread <= self.upper[:, None]
        under_lower = scores + spread <= self.lower[:, None]
        return StripCounts(
            somewhere=under_upper[:-1] | under_upper[1:],
            throughout=under_lower[:-1] & under_lower[1:],
            at_nodes=scores <= self.height[:, None],
        )

    @property
    def limits(self) -> StripCounts:
        """The largest constant score that passes each test."""
        return StripCounts(
            somewhere=jnp.maximum(self.upper[:-1], self.upper[1:]),
            throughout=jnp.minimum(self.lower[:-1], self.lower[1:]),
            at_nodes=self.height,
        )


RankOnStrips: TypeAlias = Callable[[Enclosure], StripCounts]
"""The weight of the rows that pass each test."""


def rank_among(rows: RankedRows, density: KernelSum, dtype: jnp.dtype) -> RankOnStrips:
    """Rank by visiting each of these rows, whose weights have this dtype."""

    def rank(enclosure: Enclosure) -> StripCounts:
        def outcomes(some: AugmentedScores, _: Array) -> StripCounts:
            scores = some.at(enclosure.y, density)
            if some.excess is None:
                return enclosure.outcomes(scores)
            # The bound on S covers as much of K_i as S holds. The excess adds its own bulge around each node.
            u = (enclosure.y[:, None] - some.y[None]) / density.h
            return enclosure.outcomes(scores, some.excess[None] * density.kernel.bulge(u, 2 * enclosure.width))

        nodes = len(enclosure.y)
        nothing = StripCounts(jnp.zeros(nodes - 1, dtype), jnp.zeros(nodes - 1, dtype), jnp.zeros(nodes, dtype))
        return rows.weigh(outcomes, nothing)

    return rank


@dataclasses.dataclass(frozen=True)
class RankTest:
    """The set of y whose rank is at least `needed`."""

    density: KernelSum
    rank: RankOnStrips
    needed: Array
    floor: Array  # no member has a smaller S, slack aside
    unbounded: Array  # whether y far from all rows are members

    def next_change(self, y: Float[Array, " p"]) -> Float[Array, " p"]:
        """For each y, a point up to which all are members if the set is unbounded, and else none is."""
        return self.density.next_reaching(y, self.floor - 2 * slack(self.floor))

    def classify(self, y: Float[Array, " p"], last_chance: Bool[Array, ""]) -> Int[Array, " p-1"]:
        """The state of each strip between these nodes. On the `last_chance`, one that may hold a member is IN."""
        ranks = self.rank(self._enclosure(y))
        may_hold_one = ranks.somewhere >= self.needed
        holds_only_members = ranks.throughout >= self.needed
        is_member = ranks.at_nodes >= self.needed
        ends_in_one = is_member[:-1] | is_member[1:]

        widths = jnp.diff(y)
        to_next_float = jnp.nextafter(y[:-1], jnp.inf) - y[:-1]
        may_hold_one = jnp.where(widths <= to_next_float, ends_in_one, may_hold_one)
        narrow = widths <= jnp.maximum(_NARROW * self.density.h, to_next_float)
        kept = holds_only_members | (ends_in_one & narrow) | (may_hold_one & last_chance)
        return jnp.where(kept, jnp.int32(IN), jnp.where(may_hold_one, jnp.int32(UNDECIDED), OUT))

    def _enclosure(self, y: Float[Array, " p"]) -> Enclosure:
        height = self.density(y, lean=1)
        width = 1.001 * jnp.diff(y).max() / self.density.h
        rise, sag = self.density.bulge(y, height, width)
        rise = jnp.where(width > _WIDEST, 1e30, rise)
        sag = jnp.where(width > _WIDEST, 1e30, sag)
        height += slack(height)
        return Enclosure(y, height, height + rise, height - sag, width)
