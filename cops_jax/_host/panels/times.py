"""The times of a long table as floats: the numbers themselves, or microseconds. Local times may have summer time."""

import datetime
import itertools
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._host.dates import clocks_change_at

NUMBERS = "numbers"
HOUR = 3600e6
DAY = 24 * HOUR

_SECOND = 1e6
_TYPES: dict[str, pl.DataType] = {
    inputs.DATES: pl.Datetime("us"),
    inputs.ZONED_DATES: pl.Datetime("us", "UTC"),
    inputs.TIMES_OF_DAY: pl.Datetime("us"),
    inputs.DURATIONS: pl.Duration("us"),
}


class Moments(NamedTuple):
    values: np.ndarray  # NaN where missing
    kind: str

    @classmethod
    def of(cls, column: pl.Series) -> "Moments":
        if column.dtype.is_numeric():
            return cls(column.cast(pl.Float64).to_numpy(), NUMBERS)
        times = inputs.as_times(column, column.name) if column.dtype.is_temporal() else None
        if times is None:
            raise ValueError(f"Column {column.name!r} holds neither dates nor numbers. Convert it to one of those.")
        return cls(times.elapsed / np.timedelta64(1, "us"), times.kind)


def as_column(times: pl.Series, kind: str) -> pl.Series:
    if kind == NUMBERS:
        return times
    column = times.cast(pl.Int64).cast(_TYPES[kind])
    return column.dt.time() if kind == inputs.TIMES_OF_DAY else column


def shown(time: float, kind: str) -> str:
    return f"{time:.15g}" if kind == NUMBERS else str(as_column(pl.Series([time]), kind)[0]).removesuffix(" 00:00:00")


def is_at_a_change_of_clocks(time: float) -> bool:
    """An hour may be named by its end."""
    moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(microseconds=time)
    return clocks_change_at(moment) or clocks_change_at(moment - datetime.timedelta(seconds=1))


def with_hours_apart(rows: pl.DataFrame) -> pl.DataFrame:
    """Local times show an hour twice in autumn. Its second rows move to a moment after the first, in their order."""
    window = ["series", "cutoff"]
    time = pl.col("time")
    is_repeat = ~pl.struct(*window, time).is_first_distinct()
    if not rows.select(is_repeat.any()).item():
        return rows
    is_newest_first = rows.select(time.diff().over(window).sign().sum() < 0).item()
    rows = rows.reverse() if is_newest_first else rows
    latest = time.cum_max().over(window)
    has_hours = (time % DAY > 0).any().over(window)  # Some clocks change at midnight, but no day comes twice.
    is_suspect = is_repeat & has_hours & (latest - time < HOUR)
    suspects = rows.filter(is_suspect)["time"].unique(maintain_order=True)
    repeated = list(itertools.takewhile(is_at_a_change_of_clocks, suspects))  # Any other repeat is an error.
    moved = latest + (HOUR - (latest - time)) / _SECOND
    return rows.with_columns(time=pl.when(is_suspect & time.is_in(repeated)).then(moved).otherwise(time)).sort("row")


def evenly(times: np.ndarray, kind: str) -> np.ndarray:
    """Times whose differences are lengths of time: numbers such as 20231120 or 202311 become days."""
    if kind != NUMBERS:
        return times
    distinct, place = np.unique(times, return_inverse=True)
    for scale, day in ((1, 0), (100, 1)):
        digits = distinct * scale + day
        if digits[0] >= 18000101 and digits[-1] <= 22001231:
            try:
                return np.array([datetime.date.fromisoformat(f"{n:.15g}").toordinal() for n in digits], float)[place]
            except ValueError:
                break
    return times
