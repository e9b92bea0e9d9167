"""A column of numbers as people write them: with a decimal point or comma, thousands apart, a sign and a unit."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._cli.tables.table import Column, Hints, Table, note

MARKS = ".,"
CURRENCY = r"(?:[A-Z]{0,2}\p{Sc}|CHF|EUR|GBP|USD|kr|zł|Kč)"
UNIT = rf"(%|{CURRENCY})"

_DASH = r"[-\u2010-\u2014]"
_NEEDS_RESPELLING = rf"{UNIT}|^[(\u2010-\u2014]|{_DASH}$"

# Each takes a spelling one step nearer to a sign and digits.
_RESPELLINGS = {
    rf"^(?:{CURRENCY} *{_DASH}+ *\?*|{_DASH}+ *{CURRENCY})$": "0",  # an accountant's zero: $ -
    rf"^({CURRENCY})? *\( *(.+?) *\) *{UNIT}?$": "-${1}${2}${3}",  # (5), ($5) and $ (5)
    rf"^{_DASH}": "-",
    rf"^([+-]?){CURRENCY} *(.+)$": "${1}${2}",
    rf"^(.*[0-9.-]) *{UNIT}(-?)$": "${1}${3}",
    rf"^(.*[0-9])[.,]{_DASH}+$": "${1}",  # a whole price, which is not negative: 12,-
    rf"^([0-9.,].*?) ?{_DASH}$": "-${1}",  # a trailing minus
}

_DOLLARS_AND_THOUSANDS = r"^[-+(]?(US)?[$£¥₹] *[-(]?[0-9]+,"  # Where these signs lead, a comma is never decimal.
_MONTH = r"^(\d\d?[.,](19|20)\d\d)$"
_MONTH_DAY_OR_HOUR = r"^((19|20)\d\d[.,](0?\d|1[0-2])|([0-2]?\d|3[01])[.,][0-5]\d)$"  # 2024.01, 24.12 and 12.30
_PADDED = r"^0\d"  # 007.5


def _pattern(mark: str) -> str:
    other = MARKS.replace(mark, "")
    groups = [rf"[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+" for grouping in other + " '\u2019"]
    if mark == ".":
        groups.append(r"[1-9][0-9]?(?:,[0-9]{2})+,[0-9]{3}")  # as in India: 12,34,567
    whole = "|".join(["[0-9]+", *groups])
    return rf"^[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?$"


def written(column: Column) -> pl.Series:
    """The cells that the file does not store as numbers itself."""
    return column.clean if column.typed is None else column.clean.set(column.typed.is_not_null(), None)


def bare(text: pl.Series) -> pl.Series:
    """Strip a currency or percent sign, and put a plain minus in front if the number is negative."""
    if text.str.contains(_NEEDS_RESPELLING).any():
        for spelling, plain in _RESPELLINGS.items():
            text = text.str.replace(spelling, plain)
    return text


def is_number(text: pl.Series, marks: str = MARKS) -> pl.Series:
    """Which texts are numbers under one of these decimal marks. Null stays null."""
    return text.str.contains("|".join(map(_pattern, marks)))


def proven_marks(text: pl.Series) -> str:
    """The decimal marks under which alone some text is a number: "." for 1.5, but neither for 1.500."""
    with_point = is_number(text, ".")
    with_comma = is_number(text, ",")
    return "." * (with_point & ~with_comma).any() + "," * (with_comma & ~with_point).any()


def as_floats(text: pl.Series, mark: str) -> pl.Series:
    """Bare texts under this decimal mark. Null where one is no number."""
    grouping = rf"[^0-9eE+\-{mark}]"
    digits = text
    if text.str.contains(grouping).any():
        digits = digits.str.replace_all(grouping, "")
    if mark != ".":
        digits = digits.str.replace(mark, ".", literal=True)
    return digits.set(~is_number(text, mark).fill_null(False), None).cast(pl.Float64)


class _Witness(NamedTuple):
    """Another column, whose cells are numbers under one decimal mark only."""

    name: str
    mark: str


def possible_marks(table: Table, place: int, text: pl.Series, wanted: Collection[int]) -> str:
    """The decimal marks that a column with this bare text may have. `wanted` are the places of those that are read."""
    if marks := proven_marks(text):
        return marks
    cells = table.columns[place].clean
    if not text.str.contains("[0-9][.,]").any():
        return "."
    if table.separator != ";" and cells.str.contains(_DOLLARS_AND_THOUSANDS).any():
        return "."
    # Between commas, an unquoted 1.500 is a decimal by overwhelming custom. 1.500 € is not.
    is_customary = table.separator == "," and not cells.str.contains(rf",|{CURRENCY}").any()
    witnesses = _witnesses(table, wanted, doubtful=False)
    if not witnesses and not is_customary:
        witnesses = _witnesses(table, wanted, doubtful=True)
    if is_customary and all(witness.mark == "." for witness in witnesses):
        return "."
    if len(witnesses) != 1 or _groups_thousands(text, witnesses[0].mark):
        return MARKS
    note(
        f"Column {table.names[place]!r} is read with the decimal mark {witnesses[0].mark!r}, which column "
        f"{witnesses[0].name!r} has. If that is wrong, give --decimal."
    )
    return witnesses[0].mark


def _groups_thousands(text: pl.Series, mark: str) -> bool:
    """Whether a column shows that this mark sets off thousands, as 3.962 does beside 784.

    It does if the cells without the mark are all under 1000, and either dwarf the others read as decimals, or have
    lost their zeros while another cell, such as 3.960, has kept its own.
    """
    has_mark = text.str.contains(mark, literal=True)
    marked = text.filter(has_mark)
    decimals = as_floats(marked, mark).drop_nulls().abs().to_numpy()
    wholes = as_floats(text.filter(~has_mark), mark).drop_nulls().abs().to_numpy()
    wholes = wholes[wholes > 0]
    if not len(decimals) or not len(wholes) or wholes.max() >= 1000:
        return False
    return bool(np.median(wholes) > 5 * np.median(decimals)) or marked.str.ends_with("0").any()


def _witnesses(table: Table, wanted: Collection[int], doubtful: bool) -> list[_Witness]:
    """For each mark, the first column that proves it. With `doubtful`, one that may hold hours or codes will do."""
    found = []
    for mark in MARKS:
        for place in _columns_that_may_prove(table, mark):
            # Among semicolons a comma is the custom, so there a doubtful column counts only if it is read as numbers.
            allows_doubt = doubtful and (place in wanted or table.separator != ";" or mark == ",")
            if _proves(bare(written(table.columns[place])).drop_nulls(), mark, allows_doubt):
                found.append(_Witness(table.names[place], mark))
                break
    return found


def _columns_that_may_prove(table: Table, mark: str) -> list[int]:
    """A quick sieve for wide tables: some cell has the mark other than as in 1.500, or has the other mark twice."""
    other = MARKS.replace(mark, "")
    signs = [
        rf"[{mark}](\d{{0,2}}(\D|$)|\d{{4}})",  # not three digits after it
        rf"((^|\D)(0\d*)?|\d{{4}}|\d\D\d+)[{mark}]",  # not a first group of thousands before it
        rf"[{other}]\d+[{other}]",
    ]
    sign = "|".join(signs)
    return np.flatnonzero(table.cells_where(lambda text: text.str.contains(sign)).any(axis=1)).tolist()


def _proves(text: pl.Series, mark: str, allows_doubt: bool) -> bool:
    if not is_number(text, mark).all() or mark not in proven_marks(text) or text.str.contains(_MONTH).all():
        return False
    is_doubtful = text.str.contains(_MONTH_DAY_OR_HOUR).all() or text.str.contains(_PADDED).any()
    return allows_doubt or not is_doubtful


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
    """Refuse a column that mixes units.

    One currency may be left off some cells. A percent sign may not: 0.12 among percentages could be 12%.
    """
    units = cells.str.extract(UNIT)
    if not units.count():
        return
    unit = units.drop_nulls()[0]
    is_other = units.ne_missing(unit) & (values != 0) if unit == "%" else units != unit
    table.refuse(place, is_other, f"but other cells are in {unit}. Give the whole column one unit.")
    if unit == "%":
        note(f"Column {table.names[place]!r} is read in percent, so 12% is 12.")


def _without_codes(values: pl.Series, na: Sequence[str]) -> pl.Series:
    """Blank the numbers that mark a missing value, however they are written: -999 is -999.00 too."""
    codes = pl.Series(list(na), dtype=pl.String).str.strip_chars().cast(pl.Float64, strict=False).drop_nulls()
    return values.set(values.is_in(codes.to_list()).fill_null(False), None) if len(codes) else values
