"""The values that a stream is given: their rounding, and checks on them.

A series is refused if the stream's precision would blur its errors y - forecast. One step cannot show that, so plain
calls keep the latest steps as they were given. They are no part of a state or a ticket: copies, pickles and files hold
none.
"""

import warnings
import weakref
from types import ModuleType
from typing import NamedTuple

import jax
import numpy as np

from cops_jax._base import in_place, inputs, to_numpy
from cops_jax._base.inputs import AnyArray
from cops_jax._core.level_sets import LINE
from cops_jax._core.online import State, Ticket
from cops_jax._host.api.notices import hint

_STEPS_PER_CHECK = 8
_BLOCK = 128  # steps that are judged together
_LENIENCE = 8  # Values may move by 4% of the errors' range, which adds about a fifth to a set's length.
_NOISE = 64 * np.finfo(np.float64).eps  # Errors within this share of y are equal but for float64's own rounding.


def in_precision(values: AnyArray, state: State) -> AnyArray:
    with np.errstate(over="ignore"):
        return inputs.as_floats(values, state.alpha.dtype)


def rounded(y: AnyArray, state: State) -> tuple[AnyArray, AnyArray]:
    """y in the state's precision, and what that took from it, of which only the sign is kept."""
    near = in_precision(y, state)
    if not isinstance(y, np.ndarray):
        return near, in_place(_side_of, y, near)
    near = np.where(np.abs(near) < np.finfo(near.dtype).tiny, 0, near)  # XLA takes these for 0.
    return near, _side_of(np, y, near)


def _side_of(xp: ModuleType, y: AnyArray, near: AnyArray) -> AnyArray:
    back = near if xp is np else near.astype(y.dtype)
    return xp.asarray((y > back).astype(near.dtype) - (y < back).astype(near.dtype))


def check_bounds(y: AnyArray, state: State) -> None:
    low, high = _watch_of(state).bounds
    if (low, high) != LINE and not inputs.is_traced(y):
        values = np.atleast_1d(to_numpy(y)).astype(np.float64)
        where = " at step {row}" * y.ndim
        message = f"y is {{value}}{where}, outside bounds=({low:g}, {high:g}). Correct it, or start with wider ones."
        inputs.reject_rows((values < low) | (values > high), None, values, message)


def warn_of_far_steps(y: AnyArray, forecast: AnyArray, horizon: int | None) -> None:
    if horizon is None or not (isinstance(y, np.ndarray) and isinstance(forecast, np.ndarray)):
        return
    observed = np.flatnonzero(~np.isnan(y))
    if len(observed) and (far := np.isfinite(forecast[observed[-1] + horizon + 1 :]).sum()):
        hint(
            f"The last {far:,} step(s) lie more than {horizon} after the last y. Their sets are made for a horizon of "
            f"{horizon}, so they are likely too short. Backtest forecasts of each lead at its own horizon."
        )


class _WatchedStep(NamedTuple):
    y: float
    forecast: float


class _Watch(NamedTuple):
    """The steps of the latest block, and the bounds, which are slow to fetch at each step."""

    bounds: tuple[float, float]
    steps: tuple[_WatchedStep, ...] = ()
    is_first: bool = True


_forecasts: weakref.WeakKeyDictionary[Ticket, float] = weakref.WeakKeyDictionary()
_watches: weakref.WeakKeyDictionary[State, _Watch] = weakref.WeakKeyDictionary()


def _watch_of(state: State) -> _Watch:
    if state in _watches:
        return _watches[state]
    if inputs.is_traced(state._support):
        return _Watch(LINE)
    low, high = jax.tree.map(to_numpy, state._support).bounds.tolist()
    return _watches.setdefault(state, _Watch((low, high)))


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
    bounds, steps, is_first = _watch_of(before)
    if isinstance(y, np.ndarray) and ticket in _forecasts:
        steps = (*steps, _WatchedStep(float(y), _forecasts[ticket]))
        if len(steps) % (_STEPS_PER_CHECK if is_first else _BLOCK) == 0:
            _check_block(steps, before.alpha.dtype, refuse=is_first)
    _watches[after] = _Watch(bounds, steps, is_first) if len(steps) < _BLOCK else _Watch(bounds, is_first=False)


def _check_block(steps: tuple[_WatchedStep, ...], dtype: np.dtype, refuse: bool) -> None:
    y, forecast = np.array(steps).T
    try:
        check_series(y, forecast, dtype)
    except ValueError as error:
        if refuse:
            raise
        warnings.warn(f"In the last {len(steps)} steps, {error}", stacklevel=4)
