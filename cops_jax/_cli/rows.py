"""The rows that a command reads, and the sets that it writes beside them."""

from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from cops_jax._level_sets import Sets
from cops_jax._tables import Hints, Kind, Table, note, read_table, read_values

_ROWS_AT_ONCE = 2**18


class Rows(NamedTuple):
    """A table, and its wanted columns as values."""

    table: Table
    values: pl.DataFrame

    @classmethod
    def read(cls, path: str, wanted: Sequence[str], kinds: Sequence[Kind], arguments: Namespace) -> "Rows":
        hints = Hints(*(getattr(arguments, name) for name in Hints._fields))
        table = read_table(path, wanted, hints)
        return cls(table, read_values(table, wanted, kinds, hints))

    def named(self, names: Sequence[str]) -> pl.DataFrame:
        """The values under the names that were fitted."""
        return self.values.rename(dict(zip(self.values.columns, names, strict=True)))

    def complete(self, names: Sequence[str], fate: str) -> np.ndarray:
        """Which rows have a value in all these columns. The user is told of the others."""
        missing = np.array([self.values[name].is_null().to_numpy() for name in names], bool).reshape(
            -1, len(self.table)
        )
        if len(rows := np.flatnonzero(missing.any(axis=0))):
            counts = ", ".join(f"{name}: {own.sum()}" for name, own in zip(names, missing, strict=True) if own.any())
            note(
                f"{len(rows):,} of {len(self.table):,} rows have missing values ({counts}) and are {fate}. "
                f"The first is {self.table.where(rows[0])}."
            )
        return np.asarray(~missing.any(axis=0))


def set_columns(x: pl.DataFrame, complete: np.ndarray, predict: Callable[[pl.DataFrame], Sets]) -> pl.DataFrame:
    """`pieces`, `length` and the ends of each piece, for each row of x. A row that is not complete gets nulls."""
    blocks = [_columns(predict(block)) for block in x.filter(complete).iter_slices(_ROWS_AT_ONCE)]
    empty = pl.DataFrame(schema={"pieces": pl.Int64} | dict.fromkeys(["length", "lower_1", "upper_1"], pl.Float64))
    places = pl.Series(complete.cumsum() - 1).set(pl.Series(~complete), None)
    return pl.concat([empty, *blocks], how="diagonal").select(pl.all().gather(places))


def _columns(sets: Sets) -> pl.DataFrame:
    lower, upper, count = (np.asarray(part) for part in (sets.lower, sets.upper, sets.count))
    columns: dict[str, Any] = {"pieces": count.astype(np.int64), "length": np.asarray(sets.length, np.float64)}
    for piece in range(count.max()):
        for name, ends in (("lower", lower), ("upper", upper)):
            columns[f"{name}_{piece + 1}"] = np.where(count > piece, ends[:, piece].astype(np.float64), np.nan)
    return pl.DataFrame(columns, nan_to_null=True)
