"""`online.init`, `online.predict`, `online.update` and `online.backtest`.

A series is refused if the stream's precision would blur its errors y - forecast. One step cannot show that, so plain
calls keep the latest steps as they were given. They are no part of a state or a ticket:
copies, pickles and files hold none.
"""

import dataclasses
import warnings
import weakref
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import DTypeLike

from cops_jax._base import inputs, padded_size, resized, to_device
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import Boxes, Labels, Partition, Whole
from cops_jax._core.level_sets import Sets
from cops_jax._core.online import State, Ticket, issue, new_state, replay, resolve
from cops_jax._host.api.covariates import check_partition, warn_of_unseen_labels
from cops_jax._host.api.notices import awaited

_STEPS_PER_CHECK = 8
_BLOCK = 128  # steps that are judged together
_LENIENCE = 8  # Values may move by 4% of the errors' range, which adds about a fifth to a set's length.
_NOISE = 64 * np.finfo(np.float64).eps  # Errors within this share of y are equal but for float64's own rounding.


class Backtest(NamedTuple):
    """What `backtest` gives."""

    sets: Sets  # one for each step
    state: State  # once every y has arrived


def init(
    partition: Partition | None = None,
    alpha: ArrayLike = 0.1,
    *,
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
    state = new_state(partition or Whole(), alpha, window, inputs.as_count("max_intervals", max_intervals), dtype)
    return to_device(state)


def predict(state: State, x: Any, forecast: ArrayLike) -> tuple[Sets, Ticket]:
    """One step's set, and the ticket with which its y is handed in.

    Args:
        state: from `init` or `update`.
        x: one value, or [d]; it only decides the bin. None will do for one bin.
        forecast: your own for this y. If it or x is not finite, the set is the whole line.
    """
    _check_state(state)
    if x is not None and not hasattr(x, "columns"):
        x = x.reshape(1, -1) if hasattr(x, "reshape") else [x]
    rows = _as_x(state.partition, x, 1)
    forecast = _as_one("forecast", forecast)
    sets, ticket = issue(_without_codes(state), rows[0], _in_precision(forecast, state))
    keep_forecast(ticket, forecast)
    return sets, ticket


def update(state: State, ticket: Ticket, y: ArrayLike) -> State:
    """The state after one step's feedback. Tickets may come back after any delay and in any order, but only once.

    A y of NaN is skipped. One that is infinite counts as a miss, unless the set was unbounded. If float32 would blur
    the errors y - forecast, as with y = 10^9 plus small values, plain calls refuse the series from its eighth step on.
    """
    _check_state(state)
    if not isinstance(ticket, Ticket):
        raise TypeError(f"Expected the ticket that predict gave beside the set; got {type(ticket).__name__}.")
    if ticket._bin.ndim:
        raise ValueError("This is a batch of tickets. Hand in one at a time, or use update inside jax.vmap.")
    y = _as_one("y", y)
    found = resolve(_without_codes(state), ticket, _in_precision(y, state))
    after = dataclasses.replace(found, partition=state.partition)
    check_step(state, after, ticket, y)
    return after


def backtest(
    x: ArrayLike | None,
    y: ArrayLike,
    forecast: ArrayLike,
    partition: Partition | None = None,
    alpha: ArrayLike | None = None,
    horizon: int = 1,
    *,
    state: State | None = None,
) -> Backtest:
    """The sets that a loop of `predict` and `update` would have given for a whole series. Time is linear in its steps.

    Args:
        x: [t] or [t, d], which decides the bins. None will do for one bin.
        y: [t] in order of time. Its dtype sets the precision.
        forecast: [t] each made `horizon` steps before its y was known.
        partition, alpha: as for `init`.
        horizon: the set of step t may use the y of steps up to t - horizon.
        state: to go on from, in place of `partition` and `alpha`. All that it has learned counts as known.
    """
    y = inputs.as_vector("y", y, in_place=True)
    forecast = inputs.as_vector("forecast", forecast, in_place=True)
    if len(forecast) != len(y):
        raise ValueError(f"forecast has {len(forecast):,} steps but y has {len(y):,}. Give one forecast for each y.")
    horizon = min(inputs.as_count("horizon", horizon), max(len(y), 1))
    if state is None:
        state = init(partition, 0.1 if alpha is None else alpha, dtype=inputs.float_dtype(y))
    elif partition is not None or alpha is not None:
        raise ValueError("A state has its own partition and alpha. Pass either those two or state=.")
    _check_state(state)
    finite = np.isfinite(y) if isinstance(y, np.ndarray) else None
    if finite is not None and finite.any():
        inputs.check_precision("y", y[finite], state.alpha.dtype)
    check_series(y, forecast, state.alpha.dtype)
    series = _as_x(state.partition, x, len(y)), _in_precision(y, state), _in_precision(forecast, state)
    if not inputs.is_traced(state, series):
        series = resized(series, padded_size(len(y)), np.nan)  # Such steps change nothing.
    sets, last = awaited(f"replaying {len(y):,} steps", lambda: replay(_without_codes(state), *series, horizon=horizon))
    return Backtest(resized(sets, len(y)), dataclasses.replace(last, partition=state.partition))


def _check_state(state: object) -> None:
    if not isinstance(state, State):
        raise TypeError(f"Expected a state from online.init or online.update; got {type(state).__name__}.")
    if state.steps.ndim != 1:
        raise ValueError("This is a batch of states. Use it inside jax.vmap, or pick one with jax.tree.map.")
    if jax.dtypes.canonicalize_dtype(state.alpha.dtype) != state.alpha.dtype:
        raise ValueError(f"This state is in float64, which is off here. First {inputs.X64_CURE}.")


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


def _in_precision(values: AnyArray, state: State) -> AnyArray:
    with np.errstate(over="ignore"):
        return inputs.as_floats(values, state.alpha.dtype)


class _WatchedStep(NamedTuple):
    y: float
    forecast: float


class _Watch(NamedTuple):
    """The steps of the latest block."""

    steps: tuple[_WatchedStep, ...] = ()
    is_first: bool = True


_forecasts: weakref.WeakKeyDictionary[Ticket, float] = weakref.WeakKeyDictionary()
_watches: weakref.WeakKeyDictionary[State, _Watch] = weakref.WeakKeyDictionary()


def check_series(y: AnyArray, forecast: AnyArray, dtype: np.dtype) -> None:
    """Refuse a series whose errors y - forecast a cast to `dtype` would blur."""
    if not (isinstance(y, np.ndarray) and isinstance(forecast, np.ndarray)) or dtype == np.float64:
        return
    is_known = (np.abs(y) <= np.finfo(dtype).max) & (np.abs(forecast) <= np.finfo(dtype).max)
    if not is_known.any():
        return
    y = y[is_known]
    forecast = forecast[is_known]
    y = y.astype(np.float64)
    span = np.ptp(np.quantile(y - forecast, [0.01, 0.99]))
    if min(span, np.ptp(y)) > _NOISE * np.median(np.abs(y)):
        inputs.check_precision("y", y, dtype, detail=_LENIENCE * span)


def keep_forecast(ticket: Ticket, forecast: AnyArray) -> None:
    if isinstance(forecast, np.ndarray) and not inputs.is_traced(ticket):
        _forecasts[ticket] = float(forecast)


def check_step(before: State, after: State, ticket: Ticket, y: AnyArray) -> None:
    """Add a step to those that the state `before` had seen. Only a stream that has just begun is stopped."""
    steps, is_first = _watches.get(before, _Watch())
    if isinstance(y, np.ndarray) and ticket in _forecasts:
        steps = (*steps, _WatchedStep(float(y), _forecasts[ticket]))
        if len(steps) % (_STEPS_PER_CHECK if is_first else _BLOCK) == 0:
            _check_block(steps, before.alpha.dtype, refuse=is_first)
    _watches[after] = _Watch(steps, is_first) if len(steps) < _BLOCK else _Watch(is_first=False)


def _check_block(steps: tuple[_WatchedStep, ...], dtype: np.dtype, refuse: bool) -> None:
    y, forecast = np.array(steps).T
    try:
        check_series(y, forecast, dtype)
    except ValueError as error:
        if refuse:
            raise
        warnings.warn(f"In the last {len(steps)} steps, {error}", stacklevel=4)
