"""Handing times to the user's model as it saw them in `fit`.

Many models turn a datetime64 into its count of units, or read its hour on the local clock. The same moment in another
unit or zone is then another input.
"""

import contextlib
import dataclasses
import importlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cops_jax._base import inputs
from cops_jax.sklearn._reading.column_as_numbers import as_series, times_of
from cops_jax.sklearn._reading.rows import is_frame, is_named_inputs

_WHOLE = 0  # the key of an X that is one array or series


@dataclasses.dataclass(frozen=True)
class TimeType:
    """The type of one part of X that held dates or durations."""

    key: Any  # a frame's column by its place, a dict's key, or `_WHOLE`
    dtype: str  # NumPy's
    zone: Any  # a name, a tzinfo or None

    @classmethod
    def of(cls, key: Any, part: Any) -> "TimeType | None":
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
    def learn(cls, x: Any) -> "TimeUnits | None":
        types = [found for key, part in _parts(x).items() if (found := TimeType.of(key, part))]
        return cls(_library(x), types) if types else None

    def restore(self, x: Any) -> Any:
        """X with its times in the fitted units and zones. A frame's columns are in the fitted order."""
        if self.library == "numpy" and is_frame(x):
            return np.column_stack([self.types[0].values_of(part) for part in _parts(x).values()])
        if is_frame(x) and _library(x) != self.library:
            x = self._as_fitted_frame(x)
        parts = _parts(x)
        differing = [own for own in self.types if own.key in parts and TimeType.of(own.key, parts[own.key]) != own]
        changed = {own.key: _like(parts[own.key], own) for own in differing if hasattr(parts[own.key], "dtype")}
        return _with_parts(x, changed) if changed else x

    def _as_fitted_frame(self, x: Any) -> Any:
        """pandas and polars do not have the same units, and turn them into different numbers."""
        if self.library == "pandas":
            return pd.DataFrame({name: _as_zoned_series(x[name]) for name in x.columns})
        return importlib.import_module("polars").from_pandas(x) if self.library == "polars" else x


def _library(x: Any) -> str:
    if hasattr(x, "iloc"):
        return "pandas"
    return "numpy" if isinstance(x, np.ndarray) else type(x).__module__.partition(".")[0]


def _parts(x: Any) -> Mapping[Any, Any]:
    if is_frame(x):
        return dict(enumerate(inputs.split_columns(x)))
    if isinstance(x, np.ndarray) and x.dtype.kind not in "Mm":
        return {}
    return x if is_named_inputs(x) else {_WHOLE: x}


def _with_parts(x: Any, changed: dict[Any, Any]) -> Any:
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
        column = type(part)(part.name, values)
        return column if wanted.zone is None else column.dt.replace_time_zone("UTC").dt.convert_time_zone(wanted.zone)
    return values
