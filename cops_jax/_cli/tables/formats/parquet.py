"""Parquet files. Arrow reads them, since it can write every column back in its own type."""

import re
from typing import Any

import numpy as np
import polars as pl

from cops_jax._cli.tables.formats.parquet_size import check_size
from cops_jax._cli.tables.limits import Limits
from cops_jax._cli.tables.names import tidy
from cops_jax._cli.tables.table import Column, Table
from cops_jax._host.extras import require

_OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)")
_TIMESTAMP = "%Y-%m-%d %H:%M:%S%.f"
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MOST_SECONDS = 10**12  # from 1970. Polars cannot write dates that are much further away.


def read_parquet(limits: Limits, data: bytes) -> Table:
    path = limits.path
    parquet = require("pyarrow.parquet", "tables")
    arrow = require("pyarrow", "tables")
    try:
        check_size(limits, data)
        table = parquet.ParquetFile(arrow.BufferReader(data)).read()
        table.validate(full=True)
        columns = [_column(arrow, column) for column in table.columns]
        names = list(map(tidy, table.column_names))
    except (arrow.ArrowException, OSError, UnicodeError, OverflowError) as error:
        raise ValueError(f"{path} is not a readable Parquet file ({error}). Write it again.") from None
    if not table.num_rows:
        raise ValueError(f"{path} has no rows. Give a table with at least one.")
    return Table(path, names, columns, 1 + np.arange(table.num_rows))


def _column(arrow: Any, original: Any) -> Column:
    types = arrow.types
    values = original.cast(original.type.value_type) if types.is_dictionary(original.type) else original
    kind = values.type
    if types.is_boolean(kind):
        truths = pl.Series(values)
        return Column(truths.cast(pl.String).str.to_titlecase(), truths.cast(pl.Float64), original)
    if types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind):
        numbers = pl.Series(values.cast(arrow.float64(), safe=False))
        text = numbers.cast(pl.String) if types.is_floating(kind) else pl.Series(values.cast("string"))
        return Column(text, numbers, original)
    if types.is_timestamp(kind):
        return Column(_timestamps_as_text(arrow, values), None, original)
    if types.is_string(kind) or types.is_large_string(kind) or types.is_date(kind):
        return Column(pl.Series(values.cast(arrow.large_string())), None, original)
    return Column(Column.of_values(values.to_pylist()).text, None, original)


def _timestamps_as_text(arrow: Any, values: Any) -> pl.Series:
    """In the column's own zone. Polars knows zones only by name, so a fixed offset is added here."""
    zone = values.type.tz
    ticks = pl.Series(values.cast(arrow.int64()))
    if (ticks.cast(pl.Float64).abs() / _TICKS_PER_SECOND[values.type.unit] > _MOST_SECONDS).any():
        return ticks.cast(pl.String)  # Some databases write the largest integer for "never".
    in_utc = pl.Series(values.cast(arrow.timestamp(values.type.unit)))
    if not zone:
        return in_utc.dt.to_string(_TIMESTAMP)
    if offset := _OFFSET.fullmatch(zone):
        sign, hours, minutes = offset.groups()
        local = in_utc.dt.offset_by(f"{sign.strip('+')}{int(hours)}h{int(minutes)}m")
        return local.dt.to_string(f"{_TIMESTAMP}{sign}{hours}:{minutes}")
    try:
        return in_utc.dt.replace_time_zone("UTC").dt.convert_time_zone(zone).dt.to_string(f"{_TIMESTAMP}%:z")
    except pl.exceptions.PolarsError:  # The zone is unknown here, but the moments are the same in any.
        return in_utc.dt.to_string(f"{_TIMESTAMP}+00:00")
