"""A long table as checked rows: each with its series, its time, and what was forecast for it and seen."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._host.panels.setups import Origin, Setup
from cops_jax._host.panels.times import NUMBERS, Moments, shown, with_hours_apart

KEY = ["series", "cutoff", "time"]  # These tell one row from another.

_SEPARATOR = "\x1f"  # between the parts of a series' name


def series_name(key: str) -> str:
    return key.replace(_SEPARATOR, ", ")


def series_names(keys: pl.Expr) -> pl.Expr:
    return keys.str.replace_all(_SEPARATOR, ", ")


def _series_key(table: pl.DataFrame, setup: Setup) -> pl.Expr:
    parts = [pl.lit(table.get_column(name).alias("part")) for name in setup.series]  # A name could pass for a pattern.
    return pl.concat_str(parts, separator=_SEPARATOR) if parts else pl.lit("")


def read_rows(table: pl.DataFrame, setup: Setup, origin: Origin) -> tuple[pl.DataFrame, str]:
    """The columns `row`, `y`, `forecast`, `x` and those of the `KEY`; and the kind of the times."""
    for name in (*setup.series, setup.time, setup.cutoff):
        if name is not None:
            column = table[name]
            is_missing = ~column.is_finite().fill_null(False) if column.dtype.is_float() else column.is_null()
            if is_missing.any():
                raise ValueError(f"{origin.where(is_missing.arg_true()[0])} has no {name!r}. Fill it in.")
    x = table[setup.x or setup.forecast]
    if x.dtype.is_temporal():
        option = origin.option.format("time")
        raise ValueError(f"Column {x.name!r} holds times, which would fill one bin after another. Give it as {option}.")
    time = Moments(np.arange(len(table), dtype=float), NUMBERS) if setup.time is None else Moments.of(table[setup.time])
    cutoff = Moments(np.zeros(len(table)), time.kind) if setup.cutoff is None else Moments.of(table[setup.cutoff])
    if cutoff.kind != time.kind:
        raise ValueError(f"{setup.time!r} holds {time.kind}, but {setup.cutoff!r} {cutoff.kind}. Give both one kind.")
    rows = _timed(table, setup, time, pl.Series(cutoff.values)).with_columns(
        y=table[setup.y].cast(pl.Float64).fill_nan(None),
        forecast=table[setup.forecast].cast(pl.Float64).fill_nan(None),
        x=x if x.dtype == pl.String else x.cast(pl.Float64).fill_nan(None),
    )
    _check_times(rows, setup, time.kind, origin)
    _check_values(rows, setup, origin)
    return rows, time.kind


def _check_times(rows: pl.DataFrame, setup: Setup, kind: str, origin: Origin) -> None:
    series = origin.option.format("series")
    cutoff = origin.option.format("cutoff")
    origin.refuse(
        rows.filter(~pl.struct(KEY).is_first_distinct()),
        lambda row: (
            f"repeats {setup.time!r}, {shown(row['time'], kind)}. Give a series one row for each time. If there are "
            f"several series, name their column with {series}; if a time was forecast more than once, name with "
            f"{cutoff} the column that says when."
        ),
    )
    if setup.cutoff is not None:
        origin.refuse(
            rows.filter(pl.col("time") <= pl.col("cutoff")),
            lambda row: (
                f"has the time {shown(row['time'], kind)}, which is not after its cutoff, "
                f"{shown(row['cutoff'], kind)}. A cutoff is the last time whose y was known. Correct it."
            ),
        )


def _check_values(rows: pl.DataFrame, setup: Setup, origin: Origin) -> None:
    y = pl.col("y")
    if setup.bounds is not None:
        low, high = setup.bounds
        origin.refuse(
            rows.filter(~y.is_between(low, high)),
            lambda row: (
                f"has {row['y']:.15g} for {setup.y!r}, which is outside {origin.option.format('bounds')} ({low:g}, "
                f"{high:g}). Widen them or correct the row."
            ),
        )
    if setup.whole:
        origin.refuse(
            rows.filter(y != y.floor()),
            lambda row: (
                f"has {row['y']:.15g} for {setup.y!r}, which is not whole. Leave out "
                f"{origin.option.format('whole')}, or correct the row."
            ),
        )


def _timed(table: pl.DataFrame, setup: Setup, time: Moments, cutoff: pl.Series | float = 0.0) -> pl.DataFrame:
    """The rows that have a time, with the columns `row` and those of the `KEY`."""
    rows = table.select(
        row=pl.int_range(pl.len()), series=_series_key(table, setup), cutoff=cutoff, time=pl.Series(time.values)
    )
    rows = rows.filter(pl.col("time").is_finite())
    return with_hours_apart(rows) if time.kind == inputs.DATES else rows


def check_order(table: pl.DataFrame, setup: Setup, origin: Origin) -> None:
    """Refuse one series that is neither oldest first nor newest first. Its times may have been misread."""
    time = Moments.of(table[setup.time or ""])
    rows = _timed(table, setup, time).with_columns(before=pl.col("time").shift())
    step = pl.col("time") - pl.col("before")
    if rows["time"].is_unique().all():  # A repeat has an error of its own.
        origin.refuse(
            rows.filter(step * pl.when(step.sign().sum() < 0).then(-1).otherwise(1) < 0),
            lambda row: (
                f"is out of order: {setup.time!r} is {shown(row['time'], time.kind)}, after "
                f"{shown(row['before'], time.kind)}. Sort the rows by time, or name with "
                f"{origin.option.format('series')} a column that tells series apart."
            ),
        )


def doubts_of_order(table: pl.DataFrame, setup: Setup, times: Sequence[pl.Series], origin: Origin) -> list[str]:
    """With no column named as the time, a notice if the table's columns of `times` speak against its order."""
    faults = {}
    for column in times:
        rows = _timed(table, setup, Moments.of(column))
        faults[column.name] = rows.filter(pl.col("time").diff().over("series") <= 0)
    has_a_clock = any(rows.is_empty() for rows in faults.values())
    return [
        f"Column {name!r} does not ascend, first at {origin.where(rows['row'][0])}. The rows are taken as they stand, "
        f"so a set may have seen the future. Name the column of times with {origin.option.format('time')}, and with "
        f"{origin.option.format('series')} any that tells series apart."
        for name, rows in faults.items()
        if len(rows) and (not has_a_clock or name == "cutoff")
    ]
