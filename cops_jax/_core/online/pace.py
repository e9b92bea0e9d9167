"""How a stream's rules change with its horizon d. At d = 1 each leaves them as they are, and none touches the promise.

Forecasts that are d steps old share most of their error with their neighbours. So d errors in a row tell little more
than one does, and their misses come in bursts, which end before the first of them is known. A burst that takes the
debt past its limit costs whole lines. So a stream starts wide, and banks credit against that.

The powers and factors were chosen on the series that docs/reference/lengths.md names.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

LONGEST_HORIZON = 2**24  # Longer ones are taken for this.
WARNING_DEBT = 20  # From here on, the debt no longer sets the level of a density's set.

_CREDIT = 20
_CREDIT_FOR_EACH_STEP = 4
_AIM_FOR_EACH_STEP = 3
_LEAST_SHARE_OF_ALPHA = 0.1


class Pace(NamedTuple):
    horizon: Array  # whole
    d: Array  # the same as a float

    @classmethod
    def of(cls, horizon: Array, dtype: jnp.dtype) -> "Pace":
        return cls(horizon, jnp.asarray(horizon).astype(dtype))

    @property
    def distance(self) -> Array:
        """From 0 at a horizon of 1, toward 1."""
        return 1 - 1 / self.d

    @property
    def credit(self) -> Array:
        """The debt's floor is minus this."""
        return _CREDIT + _CREDIT_FOR_EACH_STEP * (self.horizon - 1)

    @property
    def slowness(self) -> Array:
        """Running means reach so many times further back, and all that is recent counts for so much less."""
        return jnp.sqrt(self.d)

    @property
    def share_remembered(self) -> Array:
        """Of the steps that come to a full memory, which then spans a longer time."""
        return 1 / jnp.sqrt(self.slowness)

    def share_of_alpha(self, debt: Array, share_of_steps: Array) -> Array:
        """What a bin's set leaves out: ((20 - D) / (20 + aim))^power. So the debt settles near minus the aim."""
        aim = _AIM_FOR_EACH_STEP * share_of_steps * (self.d - 1)  # A bin gets only its share of a burst.
        room = jnp.maximum(WARNING_DEBT - debt, 0) / (WARNING_DEBT + aim)
        power = self.d ** (-1 / 6)
        return jnp.maximum(room**power, _LEAST_SHARE_OF_ALPHA * self.distance)

    def widening(self, seen: Array) -> Array:
        """A factor for the past errors, since a few bursts of them show less than their whole range."""
        return 1 + 2 * (self.d - 1) / jnp.maximum(seen, 1).astype(self.d.dtype)

    @property
    def reach(self) -> Array:
        """Past the warning, a set grows on each side by at most so many of its lengths."""
        return 6 / (self.d - 1)

    @property
    def least_gap(self) -> Array:
        """As a share of a set's hull. A narrower gap is likely noise, and is closed."""
        return self.distance / 4
