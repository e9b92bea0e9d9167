"""The ways in which people write numbers: with a decimal point or comma, thousands apart, a sign and a unit."""

import polars as pl

from cops_jax._cli.tables.table import Column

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
    """Without a currency or percent sign, and with a plain minus in front if the number is negative."""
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
