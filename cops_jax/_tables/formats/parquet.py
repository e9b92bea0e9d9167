"""Parquet files. Arrow reads them, since it can write every column back in its own type."""

from typing import Any

import numpy as np
import polars as pl

from cops_jax._host import require
from cops_jax._tables.header import tidy
from cops_jax._tables.table import Column, Table


def read_parquet(path: str, data: bytes) -> Table:
    parquet, arrow = require("pyarrow.parquet", "tables"), require("pyarrow", "tables")
    try:
        table = parquet.ParquetFile(arrow.BufferReader(data)).read()
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}). Write it again.") from None
    if not table.num_rows:
        raise ValueError(f"{path} has no rows. Give a table with at least one.")
    columns = [_column(arrow, column) for column in table.columns]
    return Table(path, list(map(tidy, table.column_names)), columns, 1 + np.arange(table.num_rows))


def _column(arrow: Any, original: Any) -> Column:
    types = arrow.types
    values = original.cast(original.type.value_type) if types.is_dictionary(original.type) else original
    kind = values.type
    if types.is_boolean(kind):
        return Column(
            pl.Series(values).cast(pl.String).str.to_titlecase(), pl.Series(values).cast(pl.Float64), original
        )
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        numbers = pl.Series(values.cast(arrow.float64(), safe=False))
        return Column(
            numbers.cast(pl.String) if types.is_floating(kind) else pl.Series(values.cast("string")), numbers, original
        )
    if types.is_timestamp(kind):
        return Column(pl.Series(values).dt.to_string("%Y-%m-%d %H:%M:%S%.f" + "%:z" * bool(kind.tz)), None, original)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_date(kind):
        return Column(pl.Series(values.cast(arrow.large_string())), None, original)
    return Column(Column.of_values(values.to_pylist()).text, None, original)
