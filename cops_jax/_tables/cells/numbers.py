"""Numbers as people write them: with a decimal point or comma, thousands apart, and a currency or a percent sign."""

import polars as pl

from cops_jax._tables.table import Column, Table, note

MARKS = ".,"

_CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|CHF|EUR|GBP|USD|kr|zł|Kč)"
_UNIT = rf"(%|{_CURRENCY})"
# Months, days, hours and codes that only look like decimals: 01.2024, 2024.01, 24.12, 12.30 and 007.5.
_NOT_DECIMALS = r"^(\d\d?[.,](19|20)\d\d|(19|20)\d\d[.,](0?\d|1[0-2])|([0-2]?\d|3[01])[.,][0-5]\d)$"
_PADDED = r"^0\d"


def _pattern(mark: str) -> str:
    groups = "|".join(rf"(?:[{grouping}][0-9]{{3}})+" for grouping in MARKS.replace(mark, "") + " '\u2019")
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:{groups})"
    return rf"^[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


def _written(column: Column) -> pl.Series:
    """The cells that the file does not store as numbers itself."""
    return column.clean if column.typed is None else column.clean.set(column.typed.is_not_null(), None)


def _bare(text: pl.Series) -> pl.Series:
    """Without a currency or percent sign. An accountant's ($5) is -5."""
    if not text.str.contains(_UNIT).any():
        return text
    text = text.str.replace(rf"^({_CURRENCY})? ?\((.+)\)$", "-${1}${2}")
    return text.str.replace(rf"^([+-]?){_CURRENCY} *(.+)$", "${1}${2}").str.replace(rf"^(.*[0-9.]) *{_UNIT}$", "${1}")


def is_number(text: pl.Series, marks: str = MARKS) -> pl.Series:
    """Which texts are numbers under one of these decimal marks. Null stays null."""
    return text.str.contains("|".join(map(_pattern, marks)))


def share_of_numbers(column: Column) -> float:
    """Among the cells that have a value."""
    known = len(column.clean) - column.clean.null_count()
    return 1 - float(is_number(_bare(_written(column))).not_().sum()) / max(known, 1)


def proven_marks(text: pl.Series) -> str:
    """The decimal marks under which alone some text is a number: "." for 1.5, but neither for 1.500."""
    point, comma = (is_number(text, mark) for mark in MARKS)
    return "." * (point & ~comma).any() + "," * (comma & ~point).any()


def _read(text: pl.Series, mark: str) -> pl.Series:
    digits = text.str.replace_all(rf"[^0-9eE+\-{mark}]", "").str.replace(mark, ".", literal=True)
    return digits.set(~is_number(text, mark).fill_null(False), None).cast(pl.Float64)


def read_numbers(table: Table, place: int, decimal: str | None, other_cure: str) -> pl.Series:
    """A column as floats, with null where a value is missing.

    Its decimal mark is the one given, or else the one that its own cells prove, or else the one that the table's
    other columns of numbers prove.
    """
    column, text = table.columns[place], _bare(written := _written(table.columns[place]))
    marks = decimal or proven_marks(text) or _marks_of_table(table, place, text)
    values, *others = (_read(text, mark) for mark in marks)
    for other in others:
        table.refuse(place, values.is_null() != other.is_null(), "but decimal points and commas are mixed. Use one.")
        if (differs := values != other).any():
            first, second = (reading.filter(differs)[0] for reading in (values, other))
            table.refuse(place, differs, f"which may be {first:g} or {second:g}. Give --decimal . or ,")
    if column.typed is not None:
        values = values.zip_with(column.typed.is_null(), column.typed.fill_nan(None))
    bad = (text.is_not_null() & values.is_null()) | values.is_infinite().fill_null(False)
    table.refuse(place, bad, f"which is not a finite number. Correct or empty it.{other_cure}")
    _check_units(table, place, written, values)
    return values


def _marks_of_table(table: Table, place: int, text: pl.Series) -> str:
    if not text.str.contains("[0-9][.,]").any():
        return "."
    witnesses = {name: _testimony(column) for name, column in zip(table.names, table.columns, strict=True)}
    marks = "".join(mark for mark in MARKS if mark in "".join(witnesses.values()))
    # Between commas, an unquoted 1.500 is a decimal by overwhelming custom. 1.500 € is not.
    customary = table.separator == "," and not table.columns[place].clean.str.contains(rf",|{_CURRENCY}").any()
    if len(marks) == 1 and not (customary and marks == "."):
        witness = next(name for name, proven in witnesses.items() if proven)
        note(
            f"Column {table.names[place]!r} is read with the decimal mark {marks!r}, which column {witness!r} has. "
            "If that is wrong, give --decimal."
        )
    return marks or ("." if customary else MARKS)


def _testimony(column: Column) -> str:
    """The marks that a column proves for the others, if it holds numbers and not months or codes."""
    text = _bare(_written(column)).drop_nulls()
    if text.str.contains(_NOT_DECIMALS).all() or text.str.contains(_PADDED).any():
        return ""
    return proven_marks(text) if any(is_number(text, mark).all() for mark in MARKS) else ""


def _check_units(table: Table, place: int, written: pl.Series, values: pl.Series) -> None:
    """One currency may be left off some cells. A percent sign may not: 0.12 among percentages could be 12%."""
    if (unit := next(iter((units := written.str.extract(_UNIT)).drop_nulls()), None)) is None:
        return
    other = units.ne_missing(unit) & (values != 0) if unit == "%" else units != unit
    table.refuse(place, other, f"but other cells are in {unit}. Give the whole column one unit.")
    if unit == "%":
        note(f"Column {table.names[place]!r} is read in percent, so 12% is 12.")
