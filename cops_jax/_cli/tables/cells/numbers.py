"""A column of numbers."""

from collections.abc import Collection, Sequence

import polars as pl

from cops_jax._cli.tables.cells.decimal_marks import possible_marks
from cops_jax._cli.tables.cells.number_forms import UNIT, as_floats, bare, written
from cops_jax._cli.tables.table import Hints, Table, note


def read_numbers(table: Table, place: int, hints: Hints, wanted: Collection[int], other_cure: str) -> pl.Series:
    """A column as floats, with null where a value is missing. `wanted` are the places of all that are read."""
    column = table.columns[place]
    cells = written(column)
    text = bare(cells)
    marks = hints.decimal or possible_marks(table, place, text, wanted)
    values = as_floats(text, marks[0])
    if len(marks) > 1:
        _check_same(table, place, values, as_floats(text, marks[1]))
    if column.typed is not None:
        values = values.zip_with(column.typed.is_null(), column.typed.fill_nan(None))
    table.refuse(
        place,
        (text.is_not_null() & values.is_null()) | values.is_infinite().fill_null(False),
        f"which is not a finite number. Correct it, or name it with --na if it marks a missing value.{other_cure}",
    )
    _check_units(table, place, cells, values)
    return _without_codes(values, hints.na)


def _check_same(table: Table, place: int, values: pl.Series, others: pl.Series) -> None:
    """Refuse a column that reads differently under the two decimal marks."""
    table.refuse(place, values.is_null() != others.is_null(), "but decimal points and commas are mixed. Use one.")
    differs = values != others
    if differs.any():
        choice = f"{values.filter(differs)[0]:g} or {others.filter(differs)[0]:g}"
        table.refuse(place, differs, f"which may be {choice}. Give --decimal . or ,")


def _check_units(table: Table, place: int, cells: pl.Series, values: pl.Series) -> None:
    """One currency may be left off some cells. A percent sign may not: 0.12 among percentages could be 12%."""
    units = cells.str.extract(UNIT)
    if not units.count():
        return
    unit = units.drop_nulls()[0]
    is_other = units.ne_missing(unit) & (values != 0) if unit == "%" else units != unit
    table.refuse(place, is_other, f"but other cells are in {unit}. Give the whole column one unit.")
    if unit == "%":
        note(f"Column {table.names[place]!r} is read in percent, so 12% is 12.")


def _without_codes(values: pl.Series, na: Sequence[str]) -> pl.Series:
    """A number that marks a missing value does so however it is written: -999 is -999.00 too."""
    codes = pl.Series(list(na), dtype=pl.String).str.strip_chars().cast(pl.Float64, strict=False).drop_nulls()
    return values.set(values.is_in(codes.to_list()).fill_null(False), None) if len(codes) else values
