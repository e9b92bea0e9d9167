"""A density for each row as a broken line, its score, and the y at which that reaches a threshold.

    M(t) = the share of the area under f that lies where f <= t,        score(y) = M(f(y)).

If f is the true density and has no flat part, the score is uniform at every x. So one threshold covers all x alike.

Every step takes a `lean`, the sign toward which its rounding errs. A ranked row's score errs low and a candidate's
high, so a candidate beats every row that it would beat in exact arithmetic.
"""

from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Float, fori_loop
from cops_jax._base.inputs import AnyArray
from cops_jax._core.level_sets import Sets, Union

_BLOCK = 16  # terms that are added at once
_NOISE = 1e-10  # A model can round one row differently in another batch. In float64 that must not break a tie.


class Faults(NamedTuple):
    """What is wrong with each curve."""

    nodes: AnyArray  # out of order, or not finite
    not_finite: AnyArray
    negative: AnyArray
    no_area: AnyArray


def faults(xp: ModuleType, nodes: AnyArray, values: AnyArray) -> Faults:
    """Find what is wrong with curves along the last axis."""
    widths = xp.diff(nodes)
    in_order = (widths >= 0).all(axis=-1) & xp.isfinite(nodes[..., -1] - nodes[..., 0])
    # A device reads anything under the smallest normal float as 0.
    tiny = jnp.finfo(values.dtype).tiny
    raised = xp.maximum(values[..., :-1], values[..., 1:]) >= tiny
    return Faults(
        nodes=xp.broadcast_to(~in_order, values.shape[:-1]),
        not_finite=~xp.isfinite(values).all(axis=-1),
        negative=(values < 0).any(axis=-1),
        no_area=~(raised & xp.broadcast_to(widths >= tiny, raised.shape)).any(axis=-1),
    )


class BrokenLine(NamedTuple):
    """The segments of a sound curve. Heights are scaled by a power of two, which rounds nothing."""

    foot: Array  # [G - 1]: the y of each segment's lower end
    head: Array  # of its higher end
    low: Array  # f at the foot
    high: Array
    share: Array  # its width over twice the whole area
    underflow: Array  # the most that numbers too small for a float can add to M

    @classmethod
    def of(cls, nodes: Float[Array, " G"], values: Float[Array, " G"]) -> "BrokenLine":
        height_scale = _inverse_power_of_two(values.max())
        width_scale = _inverse_power_of_two(nodes[-1] - nodes[0])
        heights = values * height_scale
        widths = jnp.diff(nodes) * width_scale
        twice_area = _sum(widths * (heights[:-1] + heights[1:]))
        rises = heights[:-1] <= heights[1:]
        lost = jnp.finfo(values.dtype).tiny * jnp.maximum(jnp.maximum(height_scale, width_scale), 1)
        return cls(
            foot=jnp.where(rises, nodes[:-1], nodes[1:]),
            head=jnp.where(rises, nodes[1:], nodes[:-1]),
            low=jnp.minimum(heights[:-1], heights[1:]),
            high=jnp.maximum(heights[:-1], heights[1:]),
            share=widths / twice_area,
            underflow=16 * len(nodes) * lost / jnp.minimum(twice_area, 1),
        )

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.low.dtype).eps)

    @property
    def error(self) -> float:
        """A bound on the relative error of M: from two sums of positive terms, and a few operations on each term."""
        return (_BLOCK * _rounds(len(self.low)) + 12) * self.eps + _NOISE

    @property
    def is_measurable(self) -> Array:
        """Whether enough of the area is left once what underflows is lost."""
        return self.underflow < 1

    def score(self, y: Float[Array, ""], lean: int) -> Float[Array, ""]:
        return self.mass(self.height(y, lean), lean)

    def height(self, y: Float[Array, ""], lean: int) -> Float[Array, ""]:
        """f(y). It is exact on a flat segment, where the least error would add or drop all of that segment's area."""
        on_segment = (jnp.minimum(self.foot, self.head) <= y) & (y <= jnp.maximum(self.foot, self.head))
        run = self.head - self.foot
        along = jnp.where(run == 0, 1, (y - self.foot) / run)
        heights = (self.low + along * (self.high - self.low)) * (1 + lean * 6 * self.eps)
        return jnp.where(on_segment, jnp.clip(heights, self.low, self.high), 0).max()

    def mass(self, level: Float[Array, ""], lean: int) -> Float[Array, ""]:
        """M(level)."""
        # A segment's part under t is a trapezium with sides `low` and t, over (t - low) / (high - low) of its width.
        side = jnp.clip(level, self.low, self.high)
        along = (side - self.low) * (1 / jnp.maximum(self.high - self.low, jnp.finfo(side.dtype).tiny))
        width = self.share * jnp.where(level >= self.high, 1, along)
        found = _sum(width * (self.low + side))
        return jnp.maximum(found * (1 + lean * self.error) + lean * self.underflow, 0)

    def level(self, threshold: Float[Array, ""]) -> Float[Array, ""]:
        """A height under which every score is below the threshold; 0 if there is none.

        Positive floats are in the order of their bits, so each step of the bisection settles one bit.
        """
        limits = jnp.finfo(threshold.dtype)
        whole = jnp.dtype(f"int{limits.bits}")
        # Another program may round M differently. With this margin, no y whose p-value reaches alpha is left out.
        target = threshold * (1 - 2 * self.error)

        def settle_bit(step: Array, too_low: Array) -> Array:
            trial = too_low | (jnp.ones((), whole) << (limits.bits - 2 - step).astype(whole))
            falls_short = self.mass(lax.bitcast_convert_type(trial, threshold.dtype), 1) < target
            is_a_height = trial < lax.bitcast_convert_type(jnp.full((), 4, threshold.dtype), whole)
            return jnp.where(falls_short & is_a_height, trial, too_low)

        too_low = fori_loop(0, limits.bits - 1, settle_bit, jnp.zeros((), whole))
        return jnp.where(target <= self.underflow, 0, lax.bitcast_convert_type(too_low + 1, threshold.dtype))

    def above(self, level: Float[Array, ""], bounds: Float[Array, " 2"], max_intervals: int) -> Sets:
        """{y : f(y) >= level} within the bounds, for a positive level. Ends are rounded outward."""
        # The line crosses t at foot + (head - foot) (t - low) / (high - low). Each factor errs toward the foot.
        climb = level * (1 - 12 * self.eps) - self.low
        along = jnp.where(climb > 0, climb / (self.high - self.low) * (1 - 4 * self.eps), 0)
        crossing = jnp.nextafter(self.foot + jnp.minimum(along, 1) * (self.head - self.foot), self.foot)
        lower = jnp.maximum(jnp.minimum(crossing, self.head), bounds[0])
        upper = jnp.minimum(jnp.maximum(crossing, self.head), bounds[1])
        return Union.of_intervals(lower, upper, (self.high >= level) & (lower <= upper), max_intervals).as_sets()


def _inverse_power_of_two(value: Float[Array, ""]) -> Float[Array, ""]:
    """The power of two that brings a positive float into [1, 2), or the very largest into [2, 4)."""
    limits = jnp.finfo(value.dtype)
    exponent = lax.bitcast_convert_type(value, f"int{limits.bits}") >> limits.nmant
    opposite = jnp.maximum(2 * (limits.maxexp - 1) - exponent, 1)
    return lax.bitcast_convert_type(opposite << limits.nmant, value.dtype)


def _rounds(terms: int) -> int:
    """How many rounds of blocks `_sum` takes to add up so many terms."""
    return 1 if terms <= _BLOCK else 1 + _rounds(-(-terms // _BLOCK))


def _sum(terms: Float[Array, " n"]) -> Float[Array, ""]:
    """A sum by blocks, whose error grows with log n and not with n. The barrier keeps XLA from joining the rounds."""
    for _ in range(_rounds(len(terms)) - 1):
        blocks = jnp.pad(terms, (0, -len(terms) % _BLOCK)).reshape(_BLOCK, -1)
        terms = lax.optimization_barrier(blocks.sum(axis=0))
    return terms.sum()
