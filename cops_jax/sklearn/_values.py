"""One column of a table, read as numbers."""

import datetime
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

_NOT_NUMBERS = ("string", "mixed", "mixed-integer", "bytes", "categorical", "interval", "complex", "unknown-array")


def as_series(column: Any) -> pd.Series:
    """A column of pandas, polars or NumPy."""
    if isinstance(column, pd.Series | np.ndarray):
        return pd.Series(column)
    if str(column.dtype).startswith(("Categorical", "Enum")):
        return pd.Series(column.to_list(), dtype="category")
    values = np.asarray(column)
    return pd.Series(values if values.ndim == 1 else column.to_list())


def holds_numbers(column: pd.Series) -> bool:
    """Whether the values are numbers, decimals, dates, times or periods, as opposed to text and the like."""
    if isinstance(column.dtype, pd.CategoricalDtype) or str(column.dtype).startswith(("dictionary", "str", "large_s")):
        return False
    return _kind(column) not in _NOT_NUMBERS


def is_date(column: pd.Series) -> bool:
    return _kind(column).startswith(("date", "period"))


def _kind(column: pd.Series) -> str:
    kind = pd.api.types.infer_dtype(column.dropna())
    if kind in ("mixed", "mixed-integer") and all(isinstance(value, int | float) for value in column.dropna()):
        return "floating"
    return kind


def date_format(column: pd.Series) -> str | None:
    """The format in which every text of the column is a date, if there is one."""
    if not all(isinstance(text, str) for text in column.dropna()):
        return None
    texts = column.dropna().unique()
    if not len(texts) or texts[0].replace(".", "", 1).isdigit():
        return None
    with warnings.catch_warnings(action="ignore"):  # pandas remarks on the order of day and month.
        guesses = [guess_datetime_format(str(texts[0]), dayfirst=first) for first in (False, True)]
    forms = ["ISO8601", *(form for form in guesses if form and "%Y" in form)]
    return next((form for form in forms if _times(pd.Series(list(texts)), form).notna().all()), None)


def _times(column: pd.Series, form: str | None = None) -> pd.Series:
    return pd.to_datetime(column, format=form, utc=True, errors="coerce")


def as_numbers(name: Any, column: pd.Series, form: str | None) -> np.ndarray:
    """[n] float64, with NaN where a value is missing. Times count in seconds, and text has the date format `form`."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(np.float64)
    kind, known = _kind(column), column.notna().to_numpy()
    values, present = np.full(len(column), np.nan), column[known]
    if not known.any():
        return values
    if form is not None and not holds_numbers(column):
        present, kind = _times(present.astype(str), form), "datetime"
    elif kind == "period":
        present, kind = pd.Series(pd.PeriodIndex(present).to_timestamp()), "datetime"
    elif kind == "time":
        present, kind = present.map(lambda time: datetime.datetime.combine(datetime.date(1970, 1, 1), time)), "datetime"

    if kind.startswith("date"):
        values[known] = (_times(present).dt.tz_localize(None).to_numpy() - np.datetime64(0, "s")) / np.timedelta64(
            1, "s"
        )
    elif kind.startswith("timedelta"):
        values[known] = pd.to_timedelta(present).dt.total_seconds()
    else:
        values[known] = pd.to_numeric(present.astype(object), errors="coerce")
    if len(unread := np.flatnonzero(known & np.isnan(values))):
        raise ValueError(
            f"Column {name!r} of X holds {column.iloc[unread[0]]!r} at row {unread[0]}, counting from 0, but in fit it "
            f"held {'numbers' if form is None else f'dates of the form {form}'}. Correct or remove that value."
        )
    return values
