"""The values that a stream's y can take: what the user said of them, and what every y so far has shown.

A guess may be wrong. A y that breaks it is a miss like any other, and ends the guess. The whole line is cut only to
the user's bounds, so no guess touches the promise.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import AnyArray, namespace_of
from cops_jax._core.level_sets import Sets, possible_part, trusted_sets


class RunningSupport(NamedTuple):
    limits: Array  # [2]: the bounds, with the largest float for none. So all that a state holds is finite.
    keeps_sign: Array  # [2]: whether y is taken to be at least 0, and at most 0
    is_whole: Array

    @classmethod
    def start(cls, bounds: AnyArray, *, guesses_sign: bool, is_whole: bool) -> "RunningSupport":
        largest = np.finfo(bounds.dtype).max
        return cls(bounds.clip(-largest, largest), np.full(2, guesses_sign), np.array(is_whole))  # type: ignore[arg-type]

    @property
    def bounds(self) -> Array:
        xp = namespace_of(self.limits)
        return xp.where(
            xp.abs(self.limits) < np.finfo(self.limits.dtype).max, self.limits, xp.copysign(np.inf, self.limits)
        )

    def after(self, y: Array, rounding: Array) -> "RunningSupport":
        """Take in a y, and the sign of what its rounding took from it."""
        side = jnp.where(y == 0, rounding, y)
        keeps_sign = self.keeps_sign & jnp.stack([side >= 0, side <= 0])
        return RunningSupport(self.limits, keeps_sign, self.is_whole & (y == jnp.floor(y)) & (rounding == 0))

    def cut(self, sets: Sets) -> Sets:
        low, high = jnp.where(self.keeps_sign, 0, self.bounds)
        return trusted_sets(*possible_part(jnp, sets.lower, sets.upper, low, high, self.is_whole), sets.merged)
