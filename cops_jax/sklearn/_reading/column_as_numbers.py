"""One column of a table, read as numbers."""

import re
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from cops_jax._base import inputs

if TYPE_CHECKING:
    from cops_jax._host.dates import Reading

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


def as_numbers(name: Hashable, column: pd.Series, form: str | None) -> Numbers:
    """Read a column as numbers. Any text in it has the date format `form`."""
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
    from cops_jax._host import dates  # It imports polars, which few tables need.

    texts = dates.as_text(present.astype(str))
    parsed = dates.parse_derived(texts, form).dt.replace_time_zone(None)
    zoned = dates.has_zone(texts, form).filter(parsed.is_not_null())
    if zoned.any() and not zoned.all():
        raise ValueError("A column of X mixes dates with a time zone and without. Convert them to one kind.")
    return inputs.Times(inputs.ZONED_DATES if zoned.any() else inputs.DATES, parsed.to_numpy() - inputs.EPOCH)


def date_format(column: pd.Series) -> str | None:
    """The form in which every text of the column is a date, if there is one. In doubt, the month comes first."""
    readings = _readings(column)
    return readings[0].form if readings else None


def other_order(column: pd.Series, form: str) -> str | None:
    """The form with day and month swapped, if it fits every text too and gives other dates."""
    if not re.search("%m.*%d.*%Y", form):
        return None
    swapped = form.replace("%m", "%_").replace("%d", "%m").replace("%_", "%d")
    values = {reading.form: reading.values for reading in _readings(column)}
    return swapped if swapped in values and not values[swapped].equals(values[form]) else None


def _readings(column: pd.Series) -> list["Reading"]:
    known = column.dropna()
    if known.empty or not all(isinstance(text, str) for text in known):
        return []
    if known.iloc[0].replace(".", "", 1).isdigit() or not re.search(r"\d{4}", known.iloc[0]):
        return []
    from cops_jax._host import dates

    return dates.full_readings(dates.as_text(known.unique()))
