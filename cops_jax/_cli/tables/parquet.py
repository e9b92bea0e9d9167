"""Parquet files. Arrow reads them, since it can write every column back in its own type."""

import re
from typing import Any

import numpy as np
import polars as pl

from cops_jax._cli.tables.limits import Limits, check_columns
from cops_jax._cli.tables.table import Column, Table, tidy
from cops_jax._host.extras import require

_OFFSET = re.compile(r"([+-])(\d\d):?(\d\d)")
_TIMESTAMP = "%Y-%m-%d %H:%M:%S%.f"
_TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_MOST_SECONDS = 10**12  # from 1970. Polars cannot write dates that are much further away.

_ROWS_AT_ONCE = 2**16
_PREFIXED_ROWS_AT_ONCE = 2**8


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
    """Write times in the column's own zone. Polars knows zones only by name, so a fixed offset is added here."""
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


def check_size(limits: Limits, data: bytes) -> None:
    """Refuse a file that is past the limits. Its footer counts the values and the bytes of their pages."""
    parquet = require("pyarrow.parquet", "tables")
    arrow = require("pyarrow", "tables")
    footer = parquet.read_metadata(arrow.BufferReader(data))
    check_columns(limits.path, footer.num_columns)
    limits.check_cells(footer.num_rows * footer.num_columns)
    groups = [footer.row_group(number) for number in range(footer.num_row_groups)]
    limits.check_unpacked(sum(group.total_byte_size for group in groups))
    # Asked about a damaged column, Arrow ends the process. This scan keeps no values, and raises an error instead.
    parquet.ParquetFile(arrow.BufferReader(data), metadata=footer).scan_contents(batch_size=_PREFIXED_ROWS_AT_ONCE)
    cells = 0
    size = 0
    texts: list[str] = []
    prefixed_texts: list[str] = []
    for place in range(footer.num_columns):
        column = footer.schema.column(place)
        chunks = [group.column(place) for group in groups]
        count = sum(chunk.num_values for chunk in chunks)
        cells += count
        size += max(sum(chunk.total_uncompressed_size for chunk in chunks), count * column.length)
        if column.physical_type == "BYTE_ARRAY":
            is_prefixed = any(name.startswith("DELTA") for chunk in chunks for name in chunk.encodings)
            (prefixed_texts if is_prefixed else texts).append(column.path)
    limits.check_cells(cells)
    limits.check_unpacked(size)

    # A page may hold a long text once for a million rows, so texts are measured by reading them.
    size = 0
    file = parquet.ParquetFile(arrow.BufferReader(data), metadata=footer, read_dictionary=texts)
    for names, rows in ((texts, _ROWS_AT_ONCE), (prefixed_texts, _PREFIXED_ROWS_AT_ONCE)):
        for number in range(len(groups) if names else 0):
            for batch in file.iter_batches(rows, row_groups=[number], columns=names):
                size += sum(_unpacked_bytes(arrow, values) for values in batch.columns)
                limits.check_unpacked(size)


def _unpacked_bytes(arrow: Any, values: Any) -> int:
    if arrow.types.is_dictionary(values.type):
        compute = require("pyarrow.compute", "tables")
        lengths = compute.binary_length(values.dictionary).take(values.indices)
        return compute.sum(lengths).as_py() or 0
    if arrow.types.is_struct(values.type):
        return sum(_unpacked_bytes(arrow, field) for field in values.flatten())
    if arrow.types.is_nested(values.type):
        return _unpacked_bytes(arrow, values.values)
    return values.nbytes
