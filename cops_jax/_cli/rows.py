"""The rows that a command reads."""

from argparse import Namespace
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.tables import Hints, Kind, Table, Wanted, name_key, note, numbers_as_names, read_table, read_values


def given_hints(arguments: Namespace) -> Hints:
    return Hints(
        encoding=arguments.encoding,
        decimal=arguments.decimal,
        sheet=arguments.sheet,
        date_format=arguments.date_format,
        no_header=arguments.no_header,
        skip=arguments.skip,
        na=[mark.strip() for mark in arguments.na or ()],
        last_year=arguments.last_year,
    )


class Rows(NamedTuple):
    """A table, and its wanted columns as values."""

    table: Table
    values: pl.DataFrame
    date_forms: dict[str, str | None]

    @classmethod
    def read(cls, path: str, wanted: Sequence[Wanted], hints: Hints, *, skip_is_optional: bool = False) -> "Rows":
        table = read_table(path, [column.name for column in wanted], hints, skip_is_optional=skip_is_optional)
        return cls.of(table, wanted, hints)

    @classmethod
    def of(cls, table: Table, wanted: Sequence[Wanted], hints: Hints) -> "Rows":
        values = read_values(table, wanted, hints)
        return cls(table, values.frame, values.date_forms)

    def truth(self, responses: Sequence[str], hints: Hints, *, is_asked_for: bool = False) -> pl.DataFrame | None:
        """The columns of y, if the table has them. The sets do not need them, so a fault is only noted.

        A table with no header has whatever number y had, so there it must be asked for.
        """
        others = set(map(name_key, self.table.names)) - set(map(name_key, self.values.columns))
        is_there = others.issuperset(map(name_key, responses))
        if is_asked_for and not is_there:
            raise ValueError("--y names a covariate. Give the column that holds the truth.")
        has_header = self.table.names != numbers_as_names(len(self.table.names))
        if not (responses and is_there and (has_header or is_asked_for)):
            return None
        try:
            return read_values(self.table, [Wanted(name, Kind.NUMBERS) for name in responses], hints).frame
        except ValueError as error:
            note(f"Coverage is not reported. {error}")
            return None

    def named(self, names: Sequence[str]) -> pl.DataFrame:
        """The values under the names that were fitted."""
        return self.values.rename(dict(zip(self.values.columns, names, strict=True)))

    def check_kind_of_time(self, column: pl.Series, fitted: str | None) -> None:
        """The library refuses another kind too, but only after the fit, and cannot name the file."""
        own = time_kind(column)
        if own and fitted and own != fitted:
            raise ValueError(f"{self.table.path} has {own} in {column.name!r}, but {fitted} were fitted. Give those.")

    def complete(self, names: Sequence[str], fate: str) -> np.ndarray:
        """Which rows have a value in all these columns. The user is told of the others."""
        missing = np.zeros((len(names), len(self.table)), bool)
        for place, name in enumerate(names):
            missing[place] = self.values[name].is_null().to_numpy()
        rows = np.flatnonzero(missing.any(axis=0))
        if len(rows):
            counts = ", ".join(f"{name}: {own.sum()}" for name, own in zip(names, missing, strict=True) if own.any())
            note(
                f"{len(rows):,} of {len(self.table):,} rows have missing values ({counts}) and are {fate}. "
                f"The first is {self.table.where(rows[0])}."
            )
        return np.asarray(~missing.any(axis=0))


def time_kind(column: pl.Series) -> str | None:
    """Such as "dates" or "times of day". None if every value is missing."""
    times = inputs.as_times(column.drop_nulls().head(1)) if column.count() else None
    return times.kind if times else None
