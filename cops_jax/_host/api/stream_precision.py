"""Refusing a series whose errors y - forecast its stream's precision would blur.

One step cannot show that, so plain calls keep the latest steps as they were given. They are no part of a state or a
ticket: copies, pickles and files hold none.
"""

import warnings
import weakref
from typing import NamedTuple

import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import AnyArray
from cops_jax._core.online import State, Ticket

_STEPS_PER_CHECK = 8
_BLOCK = 128  # steps that are judged together
_LENIENCE = 8  # Values may move by 4% of the errors' range, which adds about a fifth to a set's length.
_NOISE = 64 * np.finfo(np.float64).eps  # Errors within this share of y are equal but for float64's own rounding.


class _Step(NamedTuple):
    y: float
    forecast: float


class _Watch(NamedTuple):
    """The steps of the latest block."""

    steps: tuple[_Step, ...] = ()
    is_first: bool = True


_forecasts: weakref.WeakKeyDictionary[Ticket, float] = weakref.WeakKeyDictionary()
_watches: weakref.WeakKeyDictionary[State, _Watch] = weakref.WeakKeyDictionary()


def check_series(y: AnyArray, forecast: AnyArray, dtype: np.dtype) -> None:
    """For y and its forecasts as they were given, before the cast to `dtype`."""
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
        steps = (*steps, _Step(float(y), _forecasts[ticket]))
        if len(steps) % (_STEPS_PER_CHECK if is_first else _BLOCK) == 0:
            _check_block(steps, before.alpha.dtype, refuse=is_first)
    _watches[after] = _Watch(steps, is_first) if len(steps) < _BLOCK else _Watch(is_first=False)


def _check_block(steps: tuple[_Step, ...], dtype: np.dtype, refuse: bool) -> None:
    y, forecast = np.array(steps).T
    try:
        check_series(y, forecast, dtype)
    except ValueError as error:
        if refuse:
            raise
        warnings.warn(f"In the last {len(steps)} steps, {error}", stacklevel=4)
