"""How large a Parquet file is once it is unpacked, found before it is."""

from typing import Any

from cops_jax._cli.tables.limits import Limits, check_columns
from cops_jax._host.extras import require

_ROWS_AT_ONCE = 2**16
_PREFIXED_ROWS_AT_ONCE = 2**8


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
