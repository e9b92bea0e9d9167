"""The rows that a command reads, and the sets that it writes beside them."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.tables import Hints, Table, Wanted, note, read_table, read_values
from cops_jax._core.level_sets import Sets

_ROWS_AT_ONCE = 2**18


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
        values = read_values(table, wanted, hints)
        return cls(table, values.frame, values.date_forms)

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


def set_columns(x: pl.DataFrame, complete: np.ndarray, predict: Callable[[pl.DataFrame], Sets]) -> pl.DataFrame:
    """`pieces`, `length` and the ends of each piece, for each row of x. A row that is not complete gets nulls."""
    blocks = [_columns(predict(block)) for block in x.filter(complete).iter_slices(_ROWS_AT_ONCE)]
    empty = pl.DataFrame(schema={"pieces": pl.Int64} | dict.fromkeys(["length", "lower_1", "upper_1"], pl.Float64))
    places = pl.Series(complete.cumsum() - 1).set(pl.Series(~complete), None)
    return pl.concat([empty, *blocks], how="diagonal").select(pl.all().gather(places))


def _columns(sets: Sets) -> pl.DataFrame:
    lower = np.asarray(sets.lower)
    upper = np.asarray(sets.upper)
    count = np.asarray(sets.count)
    columns: dict[str, Any] = {"pieces": count.astype(np.int64), "length": np.asarray(sets.length, np.float64)}
    for piece in range(count.max()):
        for name, ends in (("lower", lower), ("upper", upper)):
            columns[f"{name}_{piece + 1}"] = np.where(count > piece, ends[:, piece].astype(np.float64), np.nan)
    return pl.DataFrame(columns, nan_to_null=True)
