"""`cops-jax backtest`."""

import contextlib
from argparse import Namespace
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
import polars as pl

import cops_jax as cops
from cops_jax import online
from cops_jax._base import inputs
from cops_jax._cli.answers import set_columns
from cops_jax._cli.outputs import (
    SummaryLine,
    aligned,
    check_outputs,
    percent,
    picture_format,
    place_for_summary,
    print_summary,
    save_picture,
)
from cops_jax._cli.rows import FileRows, given_hints
from cops_jax._cli.tables import Kind, Wanted, name_key, note, table_format, write_table
from cops_jax._host.devices import host_float64
from cops_jax._host.files import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIRST_ROWS = 200  # These place the edges of the bins, and have a bin of their own. So no set rests on a later row.


class _Series(NamedTuple):
    rows: FileRows
    y: pl.Series
    forecast: pl.Series
    x: pl.Series
    time: pl.Series | None


class _Bins(NamedTuple):
    of_row: np.ndarray  # NaN for a row that has none
    names: list[str]


@host_float64()
def run(arguments: Namespace) -> None:
    """Write each row of a series again with its set, and print the coverage of each bin."""
    inputs.as_alpha(arguments.alpha)
    inputs.as_count("--horizon", arguments.horizon)
    inputs.as_count("--bins", arguments.bins)
    check_outputs([arguments.table], [arguments.out, arguments.plot])
    picture_kind = arguments.plot and picture_format(arguments.plot)
    table_kind = table_format(arguments.out)
    series = _read(arguments)
    bins = _bins(series.x, arguments.bins)
    y = series.y.to_numpy()
    partition = cops.label_bins(len(bins.names))
    found = online.backtest(bins.of_row, y, series.forecast.to_numpy(), partition, arguments.alpha, arguments.horizon)
    sets = jax.device_get(found.sets)
    added = [set_columns(sets)]

    with contextlib.ExitStack() as outputs:
        picture = arguments.plot and outputs.enter_context(replacing(arguments.plot))
        out = arguments.out and outputs.enter_context(replacing(arguments.out))
        if picture:
            save_picture(picture, picture_kind, lambda figure: _draw(figure, series, sets, arguments.alpha))
        if out:
            write_table(out, table_kind, series.rows.table, added, arguments.decimal)

    print_summary(_summary(series, bins, sets, arguments), place_for_summary(arguments.out, prints_table=not out))
    if out:
        note(f"Wrote {len(y):,} rows with {percent(arguments.alpha)} sets to {arguments.out}")
    else:
        write_table(None, "csv", series.rows.table, added, arguments.decimal)


def _read(arguments: Namespace) -> _Series:
    if name_key(arguments.y) in {name_key(name) for name in (arguments.forecast, arguments.x, arguments.time) if name}:
        raise ValueError(
            f"{arguments.y!r} is y, which is not known when its set is made. Name other columns beside it."
        )
    wanted: dict[str, Wanted] = {}
    for name, kind in [
        (arguments.y, Kind.NUMBERS),
        (arguments.forecast, Kind.NUMBERS),
        (arguments.x, Kind.ANY),
        (arguments.time, Kind.ANY),
    ]:
        if name is not None:
            wanted.setdefault(name_key(name), Wanted(name, kind))
    rows = FileRows.read(arguments.table, list(wanted.values()), given_hints(arguments))
    columns = dict(zip(wanted, rows.values, strict=True))
    y, forecast, x = (
        columns[name_key(name)] for name in (arguments.y, arguments.forecast, arguments.x or arguments.forecast)
    )
    time = None if arguments.time is None else columns[name_key(arguments.time)]
    if time is not None:
        _check_order(rows, time)
    if x.dtype.is_temporal():
        raise ValueError(f"Column {x.name!r} holds times, which would fill one bin after another. Give it as --time.")
    if not y.count():
        raise ValueError(f"{rows.table.path} has no value of {y.name!r}. Give a series with some.")
    rows.complete([y.name], "not counted")
    rows.complete(list(dict.fromkeys([forecast.name, x.name])), "given the whole line")
    return _Series(rows, y, forecast, x, time)


def _check_order(rows: FileRows, time: pl.Series) -> None:
    """Refuse rows that are out of order, since one that came too early would let a set see the future."""
    if time.dtype == pl.String:
        raise ValueError(f"Column {time.name!r} holds neither dates nor numbers. For dates, give --date-format.")
    if time.has_nulls():
        row = time.is_null().arg_true()[0]
        raise ValueError(f"{rows.table.path}, {rows.table.where(row)} has no {time.name!r}. Fill it in.")
    is_early = time[1:] <= time[:-1]
    if is_early.any():
        row = is_early.arg_true()[0] + 1
        raise ValueError(
            f"{rows.table.path}, {rows.table.where(row)} is out of order: {time.name!r} is {time[row]}, after "
            f"{time[row - 1]}. Give one series, sorted by time, with one row for each time."
        )


def _bins(x: pl.Series, count: int) -> _Bins:
    if x.dtype == pl.String:
        labels = x.drop_nulls().unique().sort().to_list() or ["none"]
        return _Bins(x.cast(pl.Enum(labels)).to_physical().cast(pl.Float64).to_numpy(), labels)
    values = x.cast(pl.Float64).to_numpy()
    known = np.flatnonzero(np.isfinite(values))
    of_row = np.where(np.isfinite(values), 0.0, np.nan)
    if count == 1 or len(known) <= _FIRST_ROWS:
        return _Bins(of_row, ["all rows"])
    first = values[known[:_FIRST_ROWS]]
    partition = cops.edge_bins(np.unique(np.quantile(first, np.arange(1, count) / count, method="higher")))
    of_row[known[_FIRST_ROWS:]] = 1 + np.asarray(partition.assign(values[known[_FIRST_ROWS:]]))
    return _Bins(of_row, [f"first {_FIRST_ROWS} rows", *partition._names().values()])


def _summary(series: _Series, bins: _Bins, sets: cops.Sets, arguments: Namespace) -> str:
    y = series.y.to_numpy()
    covered = np.asarray(sets.contains(y))
    length = np.asarray(sets.length)
    counted = ~np.isnan(y) & ~np.isnan(bins.of_row)
    members = [(name, counted & (bins.of_row == place)) for place, name in enumerate(bins.names)]
    lines = [
        SummaryLine(name, f"{rows.sum():,}", f"{covered[rows].mean():.3f}", f"{np.median(length[rows]):.4g}")
        for name, rows in members + [("all rows", counted)] * (len(members) > 1)
        if rows.any()
    ]
    excess = 30 + (1 - arguments.alpha) * arguments.horizon
    return (
        f"{percent(arguments.alpha)} sets for {series.y.name} around {series.forecast.name}, {arguments.horizon} "
        f"step(s) ahead: {len(y):,} rows, of which {np.isinf(length).sum():,} got the whole line.\n\n"
        f"{aligned([SummaryLine(series.x.name, 'rows', 'coverage', 'median length'), *lines])}\n\n"
        f"A bin of n rows has fewer than {arguments.alpha:g} n + {excess:g} misses. No single row has a promise."
    )


def _draw(figure: "Figure", series: _Series, sets: cops.Sets, alpha: float) -> None:
    from cops_jax import plot

    figure.set_size_inches(9, 5.5)
    above, below = figure.subplots(2, sharex=True, height_ratios=[3, 1])
    plot.stream(sets, series.y, series.time, alpha, ax=above).set_xlabel("")
    plot.rolling_coverage(sets, series.y, series.time, alpha, ax=below)
