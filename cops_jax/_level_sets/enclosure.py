"""Decide whether a cell of the y axis holds only members of a set, holds none, or must be cut finer."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from cops_jax._base import Bool, Float, Int
from cops_jax._density import KernelSum, slack
from cops_jax._level_sets.ranking import AugmentedScores, RankedRows

OUT, IN, UNDECIDED = 0, 1, 2

_PRECISION = 0.009  # In bandwidths: a cell this narrow is kept whole if one of its ends is a member.
_WIDEST = 0.75  # Wider cells occur only where floats are sparse. No bound is trusted on them.


class Tests(NamedTuple):
    """A row can be beaten somewhere in a cell, all through it, or at one of the cells' ends."""

    somewhere: Array  # [p - 1]
    throughout: Array  # [p - 1]
    at_ends: Array  # [p]


class Enclosure(NamedTuple):
    """S at the ends of some cells, and values there whose chords bound S from above and below."""

    y: Array
    total: Array
    upper: Array
    lower: Array
    width: Array  # of the widest cell, in bandwidths

    def outcomes(self, scores: Float[Array, "p rows"], spread: Array | float = 0.0) -> Tests:
        """Which rows pass each test. Within a cell, their scores stray from chords by `spread` more than S does."""
        somewhere, throughout = scores - spread <= self.upper[:, None], scores + spread <= self.lower[:, None]
        return Tests(somewhere[:-1] | somewhere[1:], throughout[:-1] & throughout[1:], scores <= self.total[:, None])

    @property
    def limits(self) -> Tests:
        """The largest constant score that passes each test."""
        upper, lower = jnp.maximum(self.upper[:-1], self.upper[1:]), jnp.minimum(self.lower[:-1], self.lower[1:])
        return Tests(upper, lower, self.total)


Ranks: TypeAlias = Callable[[Enclosure], Tests]
"""The weight of the rows that pass each test."""


def ranks_among(rows: RankedRows, density: KernelSum, like: Array) -> Ranks:
    """Rank by visiting each of these rows. Their weights have the dtype of `like`."""

    def ranks(bounds: Enclosure) -> Tests:
        def outcomes(rows: AugmentedScores, _: Array) -> Tests:
            if rows.excess is None:
                return bounds.outcomes(rows.at(bounds.y, density))
            bulge = density.kernel.bulge((bounds.y[:, None] - rows.y[None]) / density.h, 2 * bounds.width)
            return bounds.outcomes(rows.at(bounds.y, density), rows.excess[None] * bulge)

        return rows.weigh(outcomes, Tests(*(jnp.zeros(len(bounds.y) - less, like.dtype) for less in (1, 1, 0))))

    return ranks


@dataclasses.dataclass(frozen=True)
class RankTest:
    """The set of y whose rank is at least `needed`."""

    density: KernelSum
    ranks: Ranks
    needed: Array
    floor: Array  # no member has a smaller S, slack aside
    unbounded: Array  # whether y far from all rows are members

    def next_change(self, y: Float[Array, " p"]) -> Float[Array, " p"]:
        """For each y, a point up to which all are members if the set is unbounded, and else none is."""
        return self.density.next_reaching(y, self.floor - 2 * slack(self.floor))

    def classify(self, y: Float[Array, " p"], last_chance: Bool[Array, ""]) -> Int[Array, " p-1"]:
        """The state of each cell between these points. On the `last_chance`, one that may hold a member is IN."""
        widths, h = jnp.diff(y), self.density.h
        total, width = self.density(y, lean=1), 1.001 * widths.max() / h
        rise, sag = (jnp.where(width > _WIDEST, 1e30, bound) for bound in self.density.bulge(y, total, width))
        total += slack(total)
        ranks = self.ranks(Enclosure(y, total, total + rise, total - sag, width))
        possible, certain, member = (rank >= self.needed for rank in ranks)

        at_an_end, spacing = member[:-1] | member[1:], jnp.nextafter(y[:-1], jnp.inf) - y[:-1]
        possible = jnp.where(widths <= spacing, at_an_end, possible)  # No float lies inside.
        narrow = widths <= jnp.maximum(_PRECISION * h, spacing)
        kept = certain | (at_an_end & narrow) | (possible & last_chance)
        return jnp.where(kept, jnp.int32(IN), jnp.where(possible, jnp.int32(UNDECIDED), OUT))
