"""Choosing the reader for a file."""

from collections.abc import Sequence

from cops_jax._cli.tables.files import OLD_EXCEL, PARQUET, ZIP, Content, read_content
from cops_jax._cli.tables.layout import without_layout
from cops_jax._cli.tables.parquet import read_parquet
from cops_jax._cli.tables.sheets import read_workbook
from cops_jax._cli.tables.table import Hints, Table, find_column, note
from cops_jax._cli.tables.text import read_text


def read_table(path: str, wanted: Sequence[str], hints: Hints, *, skip_is_optional: bool = False) -> Table:
    """Read a file by its content, not its name. The `wanted` columns help to find the header.

    With `skip_is_optional`, the lines to skip were counted in another table, and this one may not have them.
    """
    content = read_content(path)
    if hints.skip and skip_is_optional:
        try:
            return _read(content, wanted, hints)
        except ValueError:
            hints = hints._replace(skip=0)
    return _read(content, wanted, hints)


def _read(content: Content, wanted: Sequence[str], hints: Hints) -> Table:
    data, limits = content
    path = limits.path
    if data.startswith((ZIP, OLD_EXCEL)):
        table = read_workbook(limits, data, wanted, hints)
    elif hints.sheet is not None:
        raise ValueError(f"{path} is not a workbook, so it has no sheets. Leave out --sheet.")
    elif data.startswith(PARQUET):
        if hints.skip:
            raise ValueError(f"{path} is a Parquet file, so it has no lines above its header. Leave out --skip.")
        return read_parquet(limits, data)
    else:
        table = read_text(limits, data, wanted, hints)
    places = [find_column(path, table.names, name) for name in wanted]
    table = without_layout(table, places, hints.na)
    if hints.skip:
        note(f"The first {hints.skip:,} line(s) of {path} are left out, as --skip says.")
    return table
