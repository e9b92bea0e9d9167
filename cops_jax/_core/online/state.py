"""What a stream carries from step to step, and from a set to its feedback.

A bin's debt D is its misses beyond alpha for each step. On feedback, D becomes max(D + miss - alpha, -credit).
While D >= LIMIT + (1 - alpha) w the bin's set is the whole line, which cannot miss. Here w counts the bin's whole lines
that are known to await their y. docs/method/streams.md derives the bound from that.
The debt is held in whole numbers, since in floats its rounding would add up over a long stream.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import Bool, Float, Int, check_not_forked, is_traced, pytree, static, to_numpy
from cops_jax._base.inputs import AnyArray
from cops_jax._core.bands import Labels, Partition
from cops_jax._core.online.density import Memory
from cops_jax._core.online.errors import Errors, ExpectedError
from cops_jax._core.online.support import RunningSupport

LIMIT = 30

_BITS = 30


class Debt(NamedTuple):
    """D = whole - repaid / 2^30, for one bin or for each."""

    whole: Array
    repaid: Array  # from 0 to 2^30 - 1

    def value(self, dtype: jnp.dtype) -> Array:
        return self.whole.astype(dtype) - self.repaid.astype(dtype) * 2.0**-_BITS

    def is_at_limit(self, lines: Int[Array, ""], alpha: Float[Array, ""]) -> Array:
        """D >= LIMIT + (1 - alpha) w, for w lines. With any lines, D is rounded up and 1 - alpha down."""
        is_past = (self.whole > LIMIT) | ((self.whole == LIMIT) & (self.repaid == 0))
        allowance = (1 - alpha - 2.0**-20) * lines.astype(alpha.dtype)
        return is_past & ((self.whole - LIMIT).astype(alpha.dtype) >= allowance)

    def after(self, missed: Bool[Array, ""], alpha: Float[Array, ""], credit: AnyArray) -> "Debt":
        """Alpha is rounded down, also past its own rounding to a float."""
        repaid = self.repaid + jnp.floor(alpha * (1 - 2.0**-22) * 2.0**_BITS).astype(jnp.int32)
        whole = self.whole + missed.astype(jnp.int32) - (repaid >> _BITS)
        at_floor = whole <= -credit
        return Debt(jnp.maximum(whole, -credit), jnp.where(at_floor, 0, repaid & (2**_BITS - 1)))


@pytree
class State:
    """All that a stream remembers, in arrays of fixed size. Make one with `online.init` or `load`.

    Attributes:
        partition: the bins within which misses are bounded.
        alpha: the share of misses that is aimed at.
        horizon: the steps for which a set is expected to await its y.
        steps: [n_bins] how many have had feedback.
        misses: [n_bins] how many of those missed. Both counts stop at 2^31 - 1; the promise does not.
    """

    partition: Partition
    alpha: Array
    horizon: Array
    steps: Array
    misses: Array
    _debt: Debt
    _recent_misses: Array  # their running share, over all bins
    _errors: Errors
    _memory: Memory
    _support: RunningSupport
    _max_intervals: int = static()

    @property
    def debt(self) -> Array:
        """[n_bins] Misses beyond alpha for each step, or a credit below 0. From 30 on, sets may be unbounded."""
        check_not_forked()
        return self._debt.value(self.alpha.dtype)

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.steps) != 1:
            return "State(traced or batched)"
        steps = to_numpy(self.steps).sum(dtype=np.int64)
        misses = to_numpy(self.misses).sum(dtype=np.int64)
        horizon = "" if to_numpy(self.horizon) == 1 else f", horizon={to_numpy(self.horizon)}"
        return (
            f"State(bins={len(self.steps)}, alpha={to_numpy(self.alpha):.3g}{horizon}, steps={steps}, misses={misses})"
        )


@pytree
class Ticket:
    """A set that awaits its y. Hand it to `online.update` once."""

    _bin: Array  # `n_bins` or more for an x that has none
    _lower: Array
    _upper: Array
    _forecast: Array
    _expected: ExpectedError
    _was_ready: Array  # whether there were errors enough for the expectation to mean something


def lines_among(state: State, tickets: Ticket) -> Int[Array, " n_bins"]:
    """How many of some tickets [w] are for the whole line, in each bin."""
    is_line = (tickets._lower[:, 0] <= state._support.bounds[0]) & (tickets._upper[:, 0] >= state._support.bounds[1])
    is_own = tickets._bin[None] == np.arange(state.partition.n_bins, dtype=np.int32)[:, None]
    return (is_own & is_line[None]).sum(axis=1, dtype=np.int32)


def new_state(
    partition: Partition, alpha: AnyArray, horizon: AnyArray, support: RunningSupport, window: int, max_intervals: int
) -> State:
    """A state that has seen nothing, in the precision of alpha."""
    n_bins = partition.n_bins
    zeros: AnyArray = np.zeros(n_bins, np.int32)
    errors = Errors.start(n_bins, alpha.dtype)
    memory = Memory.start(n_bins, window, alpha.dtype)
    debt = Debt(zeros, zeros)
    return State(partition, alpha, horizon, zeros, zeros, debt, alpha, errors, memory, support, max_intervals)


def with_bins(state: State, n_bins: int) -> State:
    """A state of labels, in NumPy's arrays, with empty bins added. They change no set of the others."""
    if n_bins == state.partition.n_bins:
        return state
    window = state._memory.steps.shape[2]
    blank = new_state(Labels(n_bins), state.alpha, state.horizon, state._support, window, state._max_intervals)

    def extended(own: np.ndarray, larger: np.ndarray) -> np.ndarray:
        return own if own.shape == larger.shape else np.concatenate([own, larger[len(own) :]])

    def before_the_last(own: np.ndarray, larger: np.ndarray) -> np.ndarray:
        return own if own.shape == larger.shape else np.concatenate([own[:-1], larger[len(own) :], own[-1:]])

    grown = jax.tree.map(extended, dataclasses.replace(state, partition=blank.partition), blank)
    return dataclasses.replace(grown, _memory=jax.tree.map(before_the_last, state._memory, blank._memory))


def blank_tickets(state: State, count: int) -> Ticket:
    """Room for so many tickets, in NumPy's arrays."""

    def zeros(*shape: int, dtype: type | np.dtype = state.alpha.dtype) -> AnyArray:
        return np.zeros((count, *shape), dtype)

    size_terms = zeros(state._errors.size_filter.weights.shape[-1])
    bias_terms = zeros(state._errors.bias_filter.weights.shape[-1])
    expected = ExpectedError(zeros(), zeros(), zeros(), zeros(), size_terms, bias_terms)
    ends = zeros(state._max_intervals)
    return Ticket(zeros(dtype=np.int32), ends, ends, zeros(), expected, zeros(dtype=bool))
