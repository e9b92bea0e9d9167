"""What a stream carries from step to step, and from a set to its feedback."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import check_not_forked, is_traced, pytree, static, to_numpy
from cops_jax._base.inputs import AnyArray
from cops_jax._core.bands import Partition
from cops_jax._core.online.debt import Debt
from cops_jax._core.online.errors import Errors, ExpectedError
from cops_jax._core.online.memory import Memory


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
