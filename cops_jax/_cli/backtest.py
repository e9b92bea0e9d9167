"""`cops-jax backtest`."""

import contextlib
from argparse import Namespace
from typing import NamedTuple

import polars as pl

from cops_jax._cli import backtest_report
from cops_jax._cli.arguments import WHOLE
from cops_jax._cli.outputs import check_outputs, percent, picture_format, place_for_summary, print_summary, save_picture
from cops_jax._cli.rows import FileRows, given_hints
from cops_jax._cli.tables import (
    Column,
    DateStyle,
    Hints,
    Kind,
    Table,
    Wanted,
    find_column,
    guess_kind,
    note,
    read_column,
    read_table,
    table_format,
    tells_time,
    value_name,
    write_table,
)
from cops_jax._host import panels
from cops_jax._host.added_columns import set_columns
from cops_jax._host.files import replacing
from cops_jax._host.panels import DailyJob, Origin, Setup
from cops_jax._host.stored import jobs

_MOST_CODES = 12
_COUNTS_OF_TIME = {"time", "date", "year", "period", "step", "timestamp", "t", "ds"}


def run(arguments: Namespace) -> None:
    """Write each row of a table again with its set, and print the coverage of each bin."""
    check_outputs([arguments.table], [arguments.out, arguments.plot, arguments.state])
    picture_kind = arguments.plot and picture_format(arguments.plot)
    table_kind = table_format(arguments.out)
    earlier = jobs.read_if_there(arguments.state)
    rows, setup = _read(arguments, earlier)
    origin = _origin(rows.table)
    outcome = panels.advance(rows.values, setup, origin, earlier, goes_on=arguments.state is not None)
    for notice in outcome.notices:
        note(notice)
    job = outcome.job._replace(date_forms=outcome.job.date_forms | _telling_forms(rows))
    described = panels.described(job)
    added = [set_columns(job.sets[outcome.entries])]

    with contextlib.ExitStack() as outputs:  # The state is the last to be replaced.
        state = arguments.state and outputs.enter_context(replacing(arguments.state))
        picture = arguments.plot and outputs.enter_context(replacing(arguments.plot))
        out = arguments.out and outputs.enter_context(replacing(arguments.out))
        if state:
            jobs.write(state, job)
        if picture:
            save_picture(picture, picture_kind, lambda figure: backtest_report.draw(figure, job, described))
        if out:
            write_table(out, table_kind, rows.table, added, arguments.decimal)

    summary = backtest_report.summary(job, described, outcome.longest_delay)
    print_summary(summary, place_for_summary(arguments.out, prints_table=not out))
    if earlier is not None:
        new = len(job.ledger) - len(earlier.ledger)
        note(f"{new:,} of {len(rows.table):,} rows are new. The summary is of all {len(job.ledger):,} rows so far.")
    if out:
        note(f"Wrote {len(rows.table):,} rows with {percent(arguments.alpha)} sets to {arguments.out}")
    else:
        write_table(None, "csv", rows.table, added, arguments.decimal)


def _telling_forms(rows: FileRows) -> dict[str, str | None]:
    """The forms of dates that show whether day or month comes first. 2023-01-02 and 01/01/2023 do not."""
    return {
        name: form
        for name, form in rows.date_forms.items()
        if form
        and rows.values[name].dtype == pl.Datetime
        and not form.startswith("%Y")
        and (rows.values[name].dt.day() != rows.values[name].dt.month()).any()
    }


def _origin(table: Table) -> Origin:
    return Origin(lambda row: f"{table.path}, {table.where(row)}", "--{}")


class _Columns(NamedTuple):
    table: Table
    hints: Hints
    earlier: DailyJob | None

    def name(self, given: str) -> str:
        """What the table calls a column that the user gave by any spelling, or by its number."""
        return value_name(self.table, find_column(self.table.path, self.table.names, given), ())

    def column(self, name: str) -> Column:
        return self.table.columns[find_column(self.table.path, self.table.names, name)].without(self.hints.na)

    def of_times(self, name: str) -> Wanted:
        column = self.column(name)
        kind = Kind.TIMES if tells_time(column, self.hints) else guess_kind(column, self.hints)
        if kind is Kind.LABELS:
            raise ValueError(f"Column {name!r} holds neither dates nor numbers. For dates, give --date-format.")
        return Wanted(name, kind, DateStyle(self.earlier and self.earlier.date_forms.get(name)))

    def times(self, name: str) -> pl.Series:
        return read_column(self.table, self.of_times(name), self.hints)

    def texts(self, name: str) -> pl.Series:
        return self.column(name).text

    def of_x(self, name: str) -> Wanted:
        """A few codes, such as 0, a and b, are labels even if most rows have a number."""
        if self.earlier is not None and self.earlier.ledger["x"].count():
            return Wanted(name, Kind.NUMBERS if self.earlier.labels is None else Kind.LABELS)
        column = self.column(name)
        if guess_kind(column, self.hints) is not Kind.NUMBERS:
            return Wanted(name, Kind.ANY)
        codes = column.clean.drop_nulls().unique()
        if len(codes) <= _MOST_CODES and codes.str.contains(r"^\p{L}+$").any():
            note(f"Column {name!r} is read as {len(codes)} categories.")
            return Wanted(name, Kind.LABELS)
        return Wanted(name, Kind.NUMBERS)

    def wanted(self, setup: Setup) -> list[Wanted]:
        """A column with several parts is read for the first."""
        columns = [
            Wanted(setup.y, Kind.NUMBERS),
            Wanted(setup.forecast, Kind.NUMBERS),
            *(self.of_times(name) for name in (setup.time, setup.cutoff) if name),
            *(Wanted(name, Kind.LABELS) for name in setup.series),
            *([self.of_x(setup.x)] if setup.x else []),
        ]
        names = [column.name for column in columns]
        return [columns[names.index(name)] for name in dict.fromkeys(names)]


def _read(arguments: Namespace, earlier: DailyJob | None) -> tuple[FileRows, Setup]:
    hints = given_hints(arguments)
    series = arguments.series or []
    roles = {role: getattr(arguments, role) for role in ("y", "forecast", "time", "cutoff", "x")}
    table = read_table(arguments.table, list(dict.fromkeys(filter(None, [*roles.values(), *series]))), hints)
    reader = _Columns(table, hints, earlier)
    given = Setup(
        **{role: name and reader.name(name) for role, name in roles.items()},
        series=tuple(map(reader.name, series)),
        bins=arguments.bins,
        horizon=arguments.horizon,
        alpha=arguments.alpha,
        bounds=arguments.bounds and tuple(arguments.bounds),
        whole=WHOLE[arguments.whole],
    )
    origin = _origin(table)
    goes_on = arguments.state is not None
    setup, doubts = panels.with_usual_names(given, table.names, reader.times, reader.texts, origin, goes_on=goes_on)
    if setup != given:
        guessed = {"series": "".join(setup.series), "time": setup.time, "cutoff": setup.cutoff}
        options = [f"--{role} {name}" for role, name in guessed.items() if getattr(setup, role) != getattr(given, role)]
        note(f"The table has the columns of a cross-validation, so it is read as with {' '.join(options)}.")
    setup = panels.checked_setup(setup, origin, goes_on=goes_on)

    rows = FileRows.of(table, reader.wanted(setup), hints)
    if not rows.values[setup.y].count() and not goes_on:
        raise ValueError(f"{table.path} has no value of {setup.y!r}. Give a series with some.")
    if given.time is not None and not setup.series and setup.cutoff is None:
        panels.check_order(rows.values, setup, origin)
    if setup.time is None:
        doubts = panels.doubts_of_order(rows.values, setup, _other_times(reader, setup), origin)
    for doubt in doubts:
        note(doubt)
    if not goes_on:
        rows.complete([setup.y], "not counted")
    fate = "given the whole line" + (", unless they have their sets" if earlier else "")
    rows.complete(list(dict.fromkeys([setup.forecast, setup.x or setup.forecast])), fate)
    return rows, setup


def _other_times(reader: _Columns, setup: Setup) -> list[pl.Series]:
    """The columns that could tell the order of the rows."""
    found = []
    for place, column in enumerate(reader.table.columns):
        name = value_name(reader.table, place, ())
        if name in (setup.y, setup.forecast, *setup.series):
            continue
        is_dated = tells_time(column, reader.hints)
        if is_dated or name.casefold() in _COUNTS_OF_TIME:
            try:
                found.append(reader.times(name))
            except ValueError as error:
                if is_dated:
                    note(f"The rows are taken to be in order of time, which cannot be checked: {error}")
    return found
