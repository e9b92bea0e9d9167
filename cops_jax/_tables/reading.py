"""Choosing the reader for a file."""

from collections.abc import Sequence

from cops_jax._tables.formats.files import as_utf8, read_bytes
from cops_jax._tables.formats.parquet import read_parquet
from cops_jax._tables.formats.sheets import read_workbook
from cops_jax._tables.formats.text import read_text
from cops_jax._tables.table import Hints, Table


def read_table(path: str, wanted: Sequence[str], hints: Hints) -> Table:
    """Read a file by its content, not its name. The `wanted` columns help to find the header."""
    data, path = read_bytes(path), "standard input" if path == "-" else path
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(path, data, wanted, hints)
    if hints.sheet is not None:
        raise ValueError(f"{path} is not a workbook, so it has no sheets. Leave out --sheet.")
    if data.startswith(b"PAR1"):
        return read_parquet(path, data)
    data = as_utf8(path, data, hints.encoding)
    return read_text(path, data, wanted, hints.no_header)
