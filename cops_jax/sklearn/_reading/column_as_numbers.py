"""One column of a table, read as numbers."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cops_jax._base import inputs
from cops_jax.sklearn._reading.date_formats import names_a_zone, parse_in_utc

PLAIN_NUMBERS = "numbers"

_NOT_NUMBERS = ("string", "mixed", "mixed-integer", "bytes", "categorical", "interval", "complex", "unknown-array")


def as_series(column: Any) -> pd.Series:
    """A column of pandas, polars or NumPy."""
    if isinstance(column, pd.Series | pd.Index | np.ndarray):
        return pd.Series(column)
    if str(column.dtype).startswith(("Categorical", "Enum")):
        return pd.Series(column.to_list(), dtype="category")
    values = np.asarray(column)
    if getattr(column.dtype, "time_zone", None):
        return pd.Series(values).dt.tz_localize("UTC")
    return pd.Series(values if values.ndim == 1 else column.to_list())


def holds_numbers(column: pd.Series) -> bool:
    """Whether the values are numbers, decimals, dates, times or periods, as opposed to text and the like."""
    if isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith(("dictionary", "str", "large_s")):
        return False
    return _kind(column) not in _NOT_NUMBERS


def _kind(column: pd.Series) -> str:
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind in ("mixed", "mixed-integer") and all(isinstance(value, int | float) for value in column.dropna()):
        return "floating"
    return kind


class Numbers(NamedTuple):
    """A column that was read."""

    values: np.ndarray  # [n] float64, with NaN where one is missing. Times count in seconds.
    kind: str | None  # `PLAIN_NUMBERS` or a kind of time; None if all values are missing


def as_numbers(name: Any, column: pd.Series, form: str | None) -> Numbers:
    """Any text in the column has the date format `form`."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        values = column.to_numpy(np.float64)
        return Numbers(values, None if np.isnan(values).all() else PLAIN_NUMBERS)
    known = column.notna().to_numpy()
    values = np.full(len(column), np.nan)
    if not known.any():
        return Numbers(values, None)
    if times := times_of(column[known], form):
        values[known] = times.elapsed / np.timedelta64(1, "s")
    else:
        values[known] = pd.to_numeric(column[known].astype(object), errors="coerce")
    if len(unread := np.flatnonzero(known & np.isnan(values))):
        raise ValueError(
            f"Column {name!r} of X holds {column.iloc[unread[0]]!r} at row {unread[0]}, counting from 0, but in fit it "
            f"held {'no text' if form is None else f'dates of the form {form}'}. Correct or remove that value."
        )
    return Numbers(values, times.kind if times else PLAIN_NUMBERS)


def times_of(present: pd.Series, form: str | None) -> inputs.Times | None:
    """The times in a column with no missing value, if it holds times. NaT marks a text that is not of the form."""
    if holds_numbers(present):
        if _kind(present) == "period":
            return inputs.as_times(pd.PeriodIndex(present).to_timestamp(), "X")
        return inputs.as_times(present, "X")
    if form is None:
        return None
    texts = present.astype(str)
    parsed = parse_in_utc(texts, form)
    zoned = names_a_zone(texts, form)[parsed.notna().to_numpy()]
    if zoned.any() and not zoned.all():
        raise ValueError("A column of X mixes dates with a time zone and without. Convert them to one kind.")
    return inputs.Times(inputs.ZONED_DATES if zoned.any() else inputs.DATES, parsed.to_numpy() - inputs.EPOCH)
