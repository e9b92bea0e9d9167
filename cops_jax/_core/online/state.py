"""What a stream carries from step to step, and from a set to its feedback.

A bin's debt D is its misses beyond alpha for each step. On feedback, D becomes max(D + miss - alpha, -CREDIT).
While D >= LIMIT the bin's set is the whole line, which cannot miss. docs/method/streams.md derives the bound from that.
The debt is held in whole numbers, since in floats its rounding would add up over a long stream.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, check_not_forked, is_traced, pytree, static, to_numpy
from cops_jax._base.inputs import AnyArray
from cops_jax._core.bands import Partition
from cops_jax._core.online.density import Memory
from cops_jax._core.online.errors import Errors, ExpectedError

CREDIT = 20  # From minus this to this, the debt sets the level of a density's set.
LIMIT = 30

_BITS = 30


class Debt(NamedTuple):
    """D = whole - repaid / 2^30, for one bin or for each."""

    whole: Array
    repaid: Array  # from 0 to 2^30 - 1

    def value(self, dtype: jnp.dtype) -> Array:
        return self.whole.astype(dtype) - self.repaid.astype(dtype) * 2.0**-_BITS

    @property
    def is_at_limit(self) -> Array:
        return (self.whole > LIMIT) | ((self.whole == LIMIT) & (self.repaid == 0))

    def after(self, missed: Bool[Array, ""], alpha: Float[Array, ""]) -> "Debt":
        """Alpha is rounded down, also past its own rounding to a float."""
        repaid = self.repaid + jnp.floor(alpha * (1 - 2.0**-22) * 2.0**_BITS).astype(jnp.int32)
        whole = self.whole + missed.astype(jnp.int32) - (repaid >> _BITS)
        at_floor = whole <= -CREDIT
        return Debt(jnp.maximum(whole, -CREDIT), jnp.where(at_floor, 0, repaid & (2**_BITS - 1)))


@pytree
class State:
    """All that a stream remembers, in arrays of fixed size. Make one with `online.init` or `load`.

    Attributes:
        partition: the bins within which misses are bounded.
        alpha: the share of misses that is aimed at.
        steps: [n_bins] how many have had feedback.
        misses: [n_bins] how many of those missed. Both counts stop at 2^31 - 1; the promise does not.
    """

    partition: Partition
    alpha: Array
    steps: Array
    misses: Array
    _debt: Debt
    _recent_misses: Array  # their running share, over all bins
    _errors: Errors
    _memory: Memory
    _max_intervals: int = static()

    @property
    def debt(self) -> Array:
        """[n_bins] Misses beyond alpha for each step, with a credit of at most 20. From 30 on, sets are unbounded."""
        check_not_forked()
        return self._debt.value(self.alpha.dtype)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.steps) != 1:
            return "State(traced or batched)"
        steps = to_numpy(self.steps).sum(dtype=np.int64)
        misses = to_numpy(self.misses).sum(dtype=np.int64)
        return f"State(bins={len(self.steps)}, alpha={to_numpy(self.alpha):.3g}, steps={steps}, misses={misses})"


@pytree
class Ticket:
    """A set that awaits its y. Hand it to `online.update` once."""

    _bin: Array  # `n_bins` for an x that has none
    _lower: Array
    _upper: Array
    _forecast: Array
    _expected: ExpectedError
    _was_ready: Array  # whether there were errors enough for the expectation to mean something


def new_state(partition: Partition, alpha: AnyArray, window: int, max_intervals: int, dtype: jnp.dtype) -> State:
    n_bins = partition.n_bins
    zeros: AnyArray = np.zeros(n_bins, np.int32)
    errors = Errors.start(n_bins, dtype)
    memory = Memory.start(n_bins, window, dtype)
    return State(partition, alpha, zeros, zeros, Debt(zeros, zeros), alpha, errors, memory, max_intervals)
