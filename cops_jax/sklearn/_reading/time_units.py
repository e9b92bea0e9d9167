"""Handing times to the user's model as it saw them in `fit`.

Many models turn a datetime64 into its count of units, or read its hour on the local clock. The same moment in another
unit or zone is then another input.
"""

import contextlib
import dataclasses
import importlib
import re
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from cops_jax._base import inputs
from cops_jax.sklearn._reading.column_as_numbers import as_series, times_of
from cops_jax.sklearn._reading.rows import TableLike, is_frame, is_named_inputs

_WHOLE = 0  # the key of an X that is one array or series
_PER_SECOND = {"ns": 1e9, "us": 1e6, "ms": 1e3, "s": 1.0}
_YEAR = 365 * 86400
_REACH = {"ns": 40 * _YEAR, "us": 5 * _YEAR, "ms": 5 * _YEAR, "s": 5 * _YEAR}  # the least, beyond the fitted span
_CALENDAR_DIGITS = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d(\d\d){0,3}")  # as in 2024010312


@dataclasses.dataclass(frozen=True)
class TimeType:
    """The type of one part of X that held dates or durations."""

    key: Hashable  # a frame's column by its place, a dict's key, or `_WHOLE`
    dtype: str  # NumPy's
    zone: Any  # a name, a tzinfo or None

    @classmethod
    def of(cls, key: Hashable, part: Any) -> "TimeType | None":
        if not hasattr(part, "dtype"):
            return None
        dtype = getattr(part.dtype, "pyarrow_dtype", part.dtype)
        if zone := getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None):
            return cls(key, f"datetime64[{getattr(dtype, 'unit', None) or dtype.time_unit}]", zone)
        if hasattr(dtype, "is_temporal") and dtype.is_temporal():
            dtype = np.asarray(part[:0]).dtype
        dtype = getattr(part.dtype, "numpy_dtype", dtype)
        return cls(key, dtype.name, None) if isinstance(dtype, np.dtype) and dtype.kind in "Mm" else None

    @property
    def kind(self) -> str:
        if self.dtype.startswith("timedelta"):
            return inputs.DURATIONS
        return inputs.DATES if self.zone is None else inputs.ZONED_DATES

    def values_of(self, part: Any) -> np.ndarray:
        """The part's times in this unit, and in UTC. What is finer than the unit is cut off."""
        column = as_series(part.reshape(-1) if isinstance(part, np.ndarray) else part)
        known = column.notna().to_numpy()
        values = np.full(len(column), "NaT", self.dtype)
        if known.any():
            times = times_of(column[known], None)
            if times is None or times.kind != self.kind:
                found = times.kind if times else "other values"
                raise ValueError(f"X holds {found} where in fit it held {self.kind}. Give {self.kind} there too.")
            exact = times.elapsed if self.kind == inputs.DURATIONS else inputs.EPOCH + times.elapsed
            values[known] = self._cast(exact)
        return values.reshape(part.shape)

    def _cast(self, exact: np.ndarray) -> np.ndarray:
        with contextlib.suppress(OverflowError):  # A newer NumPy raises, where an older one wraps around.
            cast = exact.astype(self.dtype)
            if not np.can_cast(exact.dtype, self.dtype) or (cast.astype(exact.dtype) == exact).all():
                return cast
        raise ValueError(f"X holds times beyond the range of {self.dtype}, which was fitted. Fit in a coarser unit.")


@dataclasses.dataclass(frozen=True)
class TimeUnits:
    """How the fitted X held its dates and durations."""

    library: str
    types: list[TimeType]

    @classmethod
    def learn(cls, x: TableLike) -> "TimeUnits | None":
        types = [found for key, part in _parts(x).items() if (found := TimeType.of(key, part))]
        return cls(_library(x), types) if types else None

    def restore(self, x: TableLike) -> TableLike:
        """X with its times in the fitted units and zones. A frame's columns are in the fitted order."""
        if self.library == "numpy" and is_frame(x):
            return np.column_stack([self.types[0].values_of(part) for part in _parts(x).values()])
        if is_frame(x) and _library(x) != self.library:
            x = self._as_fitted_frame(x)
        parts = _parts(x)
        differing = [own for own in self.types if own.key in parts and TimeType.of(own.key, parts[own.key]) != own]
        changed = {own.key: _like(parts[own.key], own) for own in differing if hasattr(parts[own.key], "dtype")}
        return _with_parts(x, changed) if changed else x

    def _as_fitted_frame(self, x: TableLike) -> TableLike:
        """Convert a frame to the fitted library, since pandas and polars turn the same times into different numbers."""
        if self.library == "pandas":
            return pd.DataFrame({name: _as_zoned_series(x[name]) for name in x.columns})
        return importlib.import_module("polars").from_pandas(x) if self.library == "polars" else x


def counted_times(column: pd.Series, kind: str, span: tuple[float, float]) -> pd.Series | None:
    """The times that a column of numbers counts, if in some unit they all lie near the fitted `span`."""
    column = column.infer_objects() if column.dtype == object else column
    if kind == inputs.TIMES_OF_DAY or not pd.api.types.is_numeric_dtype(column):
        return None
    counts = column.to_numpy(np.float64, na_value=np.nan)
    known = ~np.isnan(counts) & (counts != np.iinfo(np.int64).min)  # That is NaT as a whole number.
    if not known.any() or np.abs(counts[known]).max() >= 2.0**63:
        return None
    unit = _unit_of(counts[known], kind, *span)
    if unit is None:
        return None
    elapsed = np.full(len(column), "NaT", f"timedelta64[{unit}]")
    elapsed[known] = column[known].to_numpy().astype(np.int64)
    times = pd.Series(elapsed if kind == inputs.DURATIONS else elapsed.view(f"datetime64[{unit}]"))
    return times.dt.tz_localize("UTC") if kind == inputs.ZONED_DATES else times


def _unit_of(counts: np.ndarray, kind: str, low: float, high: float) -> str | None:
    """The unit in which numbers count times.

    Where those can be near 0, as durations can, a size tells none: take ns.
    """
    if all(_CALENDAR_DIGITS.fullmatch(f"{count:.0f}") for count in counts):
        return None
    for unit, per_second in _PER_SECOND.items():
        seconds = counts / per_second
        reach = max(high - low, _REACH[unit])
        may_be_zero = kind == inputs.DURATIONS or low - reach <= 0 <= high + reach
        is_near = ((low - reach <= seconds) & (seconds <= high + reach)).all()
        # Counts in a coarser unit come out a thousand times too small.
        is_large = np.abs(seconds).max() >= max(abs(low), abs(high)) / 500 or (low <= 0 <= high and not counts.any())
        if is_near and is_large and (unit == "ns" or not may_be_zero):
            return unit
    return None


def with_times(frame: TableLike, times: dict[int, pd.Series]) -> TableLike:
    """A copy of a frame, with these columns by their places."""
    if hasattr(frame, "iloc"):
        return _with_parts(frame, times)
    changed = {}
    for place, column in times.items():
        wanted = TimeType.of(place, column)
        assert wanted is not None
        values = wanted.values_of(column).astype(wanted.dtype.replace("[s]", "[ms]"))  # polars has no seconds.
        changed[place] = _as_polars(frame[:, place], values, wanted.zone and "UTC")
    return _with_parts(frame, changed)


def _library(x: TableLike) -> str:
    if hasattr(x, "iloc"):
        return "pandas"
    return "numpy" if isinstance(x, np.ndarray) else type(x).__module__.partition(".")[0]


def _parts(x: TableLike) -> Mapping[Any, Any]:
    if is_frame(x):
        return dict(enumerate(inputs.split_columns(x)))
    if isinstance(x, np.ndarray) and x.dtype.kind not in "Mm":
        return {}
    return x if is_named_inputs(x) else {_WHOLE: x}


def _with_parts(x: TableLike, changed: dict[Any, Any]) -> TableLike:
    if is_named_inputs(x):
        return {**x, **changed}
    if not is_frame(x):
        return changed[_WHOLE]
    if not hasattr(x, "iloc"):
        return x.with_columns(*changed.values())
    x = x.copy()
    for place, column in changed.items():
        x.isetitem(place, column.array)
    return x


def _as_zoned_series(column: Any) -> pd.Series:
    zone = getattr(column.dtype, "time_zone", None)
    return as_series(column) if zone is None else as_series(column).dt.tz_convert(zone)


def _like(part: Any, wanted: TimeType) -> Any:
    """The part's times as the wanted type, in its own kind of container."""
    values = wanted.values_of(part)
    if isinstance(part, pd.Series):
        series = pd.Series(values, part.index, name=part.name)
        return series if wanted.zone is None else series.dt.tz_localize("UTC").dt.tz_convert(wanted.zone)
    if _library(part) == "polars":
        return _as_polars(part, values, wanted.zone)
    return values


def _as_polars(part: Any, in_utc: np.ndarray, zone: Any) -> Any:
    column = type(part)(part.name, in_utc)
    return column if zone is None else column.dt.replace_time_zone("UTC").dt.convert_time_zone(zone)
