"""`online.init`, `online.predict`, `online.update` and `online.backtest`."""

import dataclasses
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from cops_jax._base import inputs, padded_size, resized, stack, to_device, to_numpy
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import Boxes, Labels, Partition, Whole
from cops_jax._core.level_sets import Sets
from cops_jax._core.online import (
    LIMIT,
    LONGEST_HORIZON,
    RunningSupport,
    State,
    Ticket,
    issue,
    lines_among,
    new_state,
    replay,
    resolve,
)
from cops_jax._host.api.covariates import check_partition, warn_of_unseen_labels
from cops_jax._host.api.notices import awaited
from cops_jax._host.api.stream_values import (
    check_bounds,
    check_series,
    check_step,
    in_precision,
    keep_forecast,
    rounded,
    warn_of_far_steps,
)


class _UnlessTheStateHasOne(int):
    """The default horizon of `backtest`, told apart from a 1 that the caller wrote."""


_DEFAULT_HORIZON = _UnlessTheStateHasOne(1)


class Backtest(NamedTuple):
    """What `backtest` gives."""

    sets: Sets  # one for each step
    state: State  # once every y has arrived


def init(
    partition: Partition | None = None,
    alpha: ArrayLike = 0.1,
    *,
    horizon: int = 1,
    bounds: tuple[float, float] | None = None,
    whole: bool | None = None,
    window: int = 512,
    max_intervals: int = 4,
    dtype: DTypeLike | None = None,
) -> State:
    """The state of a stream that has seen nothing.

    On any sequence, a bin with n resolved steps then has fewer than alpha n + 30 + (1 - alpha) d misses, where d is
    the most of its sets that await their y at once. Nothing is promised for a single step.

    Args:
        partition: from a `*_bins` function. None is one bin.
        alpha: the share of misses to aim at.
        horizon: for how many steps a set awaits its y. Sets are made to suit that, and the bound holds regardless.
        bounds: (low, high), which y cannot leave, and to which even the whole line is cut. By default, sets keep to
            one side of 0 for as long as every y has.
        whole: whether sets end at whole numbers, for as long as every y has been one. By default they do.
        window: how many errors are remembered for each bin, and for all bins together.
        max_intervals: if a set has more pieces, its narrowest gaps are closed.
        dtype: float32 or float64; by default, JAX's.

    >>> state = init(alpha=0.2)
    >>> for y in np.sin(np.arange(50)):
    ...     sets, ticket = predict(state, None, forecast=0.0)
    ...     state = update(state, ticket, y)
    >>> state.steps.tolist(), bool(0 < sets.length < 3)
    ([50], True)
    """
    check_partition(partition)
    dtype = inputs.float_dtype(np.zeros(0, dtype))
    alpha = inputs.as_floats(inputs.as_alpha(alpha, scalar=True), dtype)
    window = inputs.as_count("window", window)
    max_intervals = inputs.as_count("max_intervals", max_intervals)
    horizon = min(inputs.as_count("horizon", horizon), LONGEST_HORIZON)
    ends = inputs.as_bounds(bounds, np.zeros(1, dtype), np.zeros(1, bool))
    support = RunningSupport.start(ends, guesses_sign=bounds is None, is_whole=inputs.as_whole(whole) is not False)
    return to_device(new_state(partition or Whole(), alpha, np.int32(horizon), support, window, max_intervals))


def predict(state: State, x: Any, forecast: ArrayLike, *, waiting: Iterable[Ticket] = ()) -> tuple[Sets, Ticket]:
    """One step's set, and the ticket with which its y is handed in.

    Args:
        state: from `init` or `update`.
        x: one value, or [d]; it only decides the bin. None will do for one bin.
        forecast: your own for this y. If it or x is not finite, the set is the whole line.
        waiting: tickets that have not been handed in yet. After a burst of misses at a long horizon, they spare most
            of the whole lines. Any may be left out, but one that was handed in voids the bound.
    """
    _check_state(state)
    if x is not None and not hasattr(x, "columns"):
        x = x.reshape(1, -1) if hasattr(x, "reshape") else [x]
    rows = _as_x(state.partition, x, 1)
    forecast = _as_one("forecast", forecast)
    sets, ticket = issue(_without_codes(state), rows[0], in_precision(forecast, state), _lines(state, waiting))
    keep_forecast(ticket, forecast)
    return sets, ticket


def update(state: State, ticket: Ticket, y: ArrayLike) -> State:
    """The state after one step's feedback. Tickets may come back after any delay and in any order, but only once.

    A y of NaN is skipped. One that is infinite counts as a miss, unless the set was unbounded. One outside the bounds
    is an error, or under tracing a miss. If float32 would blur the errors y - forecast, as with y = 10^9 plus small
    values, plain calls refuse the series from its eighth step on.
    """
    _check_state(state)
    if not isinstance(ticket, Ticket):
        raise TypeError(f"Expected the ticket that predict gave beside the set; got {type(ticket).__name__}.")
    if ticket._bin.ndim:
        raise ValueError("This is a batch of tickets. Hand in one at a time, or use update inside jax.vmap.")
    y = _as_one("y", y)
    check_bounds(y, state)
    found = resolve(_without_codes(state), ticket, *rounded(y, state))
    after = dataclasses.replace(found, partition=state.partition)
    check_step(state, after, ticket, y)
    return after


def backtest(
    x: ArrayLike | None,
    y: ArrayLike,
    forecast: ArrayLike,
    partition: Partition | None = None,
    alpha: ArrayLike | None = None,
    horizon: int = _DEFAULT_HORIZON,
    *,
    state: State | None = None,
    bounds: tuple[float, float] | None = None,
    whole: bool | None = None,
) -> Backtest:
    """The sets that a loop of `predict` and `update` would have given for a whole series. Time is linear in its steps.

    That loop passes all tickets that are `waiting`. For a table of many series, or a job that runs every day, use
    `cops_jax.frames.backtest`.

    Args:
        x: [t] or [t, d], which decides the bins. None will do for one bin.
        y: [t] in order of time. Its dtype sets the precision.
        forecast: [t] each made `horizon` steps before its y was known.
        partition, alpha, bounds, whole: as for `init`.
        horizon: the set of step t may use the y of steps up to t - horizon. By default it is that of the `state`.
        state: to go on from, in place of the arguments of `init`. All that it has learned counts as known.
    """
    y = inputs.as_vector("y", y, in_place=True)
    forecast = inputs.as_vector("forecast", forecast, in_place=True)
    if len(forecast) != len(y):
        raise ValueError(f"forecast has {len(forecast):,} steps but y has {len(y):,}. Give one forecast for each y.")
    delay: int | None = inputs.as_count("horizon", horizon)
    if state is None:
        alpha = 0.1 if alpha is None else alpha
        state = init(partition, alpha, horizon=horizon, bounds=bounds, whole=whole, dtype=inputs.float_dtype(y))
    elif any(own is not None for own in (partition, alpha, bounds, whole)):
        raise ValueError("A state has its own partition, alpha, bounds and whole. Pass either those or state=.")
    else:
        _check_state(state)
        if horizon is _DEFAULT_HORIZON:
            delay = None if inputs.is_traced(state.horizon) else int(to_numpy(state.horizon))
    check_bounds(y, state)
    warn_of_far_steps(y, forecast, delay)
    delay = delay and min(delay, max(len(y), 1))
    finite = np.isfinite(y) if isinstance(y, np.ndarray) else None
    if finite is not None and finite.any():
        inputs.check_precision("y", y[finite], state.alpha.dtype)
    check_series(y, forecast, state.alpha.dtype)
    series = _as_x(state.partition, x, len(y)), *rounded(y, state), in_precision(forecast, state)
    if not (len(y) and inputs.is_traced(state, series)):
        series = resized(series, padded_size(len(y)), np.nan)  # Such steps change nothing.
    sets, last = awaited(f"replaying {len(y):,} steps", lambda: replay(_without_codes(state), *series, horizon=delay))
    return Backtest(resized(sets, len(y)), dataclasses.replace(last, partition=state.partition))


def _check_state(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(f"Expected a state from online.init or online.update; got {type(state).__name__}.")
    if state.steps.ndim != 1:
        raise ValueError("This is a batch of states. Use it inside jax.vmap, or pick one with jax.tree.map.")
    if jax.dtypes.canonicalize_dtype(state.alpha.dtype) != state.alpha.dtype:
        raise ValueError(f"This state is in float64, which is off here. First {inputs.X64_CURE}.")


def _lines(state: State, waiting: Iterable[Ticket]) -> AnyArray:
    """[bins] How many of the tickets are for the whole line. That only matters to a debt which is at its limit."""
    tickets = list({id(ticket): ticket for ticket in waiting}.values()) if isinstance(waiting, Iterable) else [None]
    if not all(isinstance(ticket, Ticket) and not ticket._bin.ndim for ticket in tickets):
        raise TypeError("waiting must list tickets that predict gave, one for each set that awaits its y.")
    if not tickets or not (inputs.is_traced(state._debt) or to_numpy(state._debt.whole).max() >= LIMIT):
        return np.zeros(state.partition.n_bins, np.int32)
    if inputs.is_traced(state, tickets):
        return lines_among(state, stack(tickets))
    return lines_among(jax.device_get(state), stack(jax.device_get(tickets)))


def _without_codes(state: State) -> State:
    partition = state.partition
    return state if partition._codes is None else dataclasses.replace(state, partition=partition._coded(None))


def _as_x(partition: Partition, x: Any, steps: int) -> AnyArray:
    """[steps, d] in the numbers that the partition takes."""
    if x is None and not isinstance(partition, Whole):
        raise ValueError("The bins are those of x, which was not given. Pass x.")
    if x is None:
        return np.zeros((steps, 1), np.float32)
    rows = partition._prepare(inputs.match_columns(x, partition.columns if isinstance(partition, Boxes) else None))
    if len(rows) != steps:
        raise ValueError(f"x has {len(rows):,} row(s) for {steps:,} step(s). Give one for each.")
    if isinstance(partition, Labels) and partition._codes is None and isinstance(rows, np.ndarray):
        inputs.check_labels(rows, partition.n_labels, ~np.isnan(rows[:, 0]))
    warn_of_unseen_labels(partition, x, rows, stacklevel=4)
    with np.errstate(over="ignore"):
        return inputs.as_floats(rows)


def _as_one(name: str, value: Any) -> AnyArray:
    array = inputs.as_array(name, value, in_place=True)
    if array.size != 1:
        raise ValueError(
            f"{name} has shape {array.shape}, but a step takes one number. For many series use jax.vmap, and for many "
            "steps backtest."
        )
    return array.reshape(())
