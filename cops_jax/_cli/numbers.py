"""Numbers as people write them, with a decimal point or a decimal comma. Nothing unclear is guessed."""

import functools
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "<na>", "?", "-", ".", "\u2013", "\u2014"}


def _pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}([{grouping} '\u2019])[0-9]{{3}}(?:\1[0-9]{{3}})*"
    return re.compile(rf"[+-]?(?:(?:{whole})(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _clean(text: str) -> str:
    return (text if text.isascii() else "".join(map(_plain, text))).strip()


def _plain(character: str) -> str:
    """The ASCII form of a wide digit, a space or a minus. A raised digit stays: it is a power or a footnote."""
    if unicodedata.category(character) == "No":
        return character
    return unicodedata.normalize("NFKC", character).replace("\u2212", "-")


def read_number(cell: Any, mark: str) -> float | None:
    """A cell's value with this decimal mark: NaN if it is missing, and None if it is no number."""
    if not isinstance(cell, str):
        return math.nan if cell is None else float(cell) if isinstance(cell, int | float | Decimal) else None
    text = _clean(cell)
    if (match := _PATTERNS[mark].fullmatch(text)) is None:
        return math.nan if text.casefold() in _MISSING else None
    return float((text.replace(match[1], "") if match[1] else text).replace(mark, "."))


def proven_marks(column: Sequence[Any]) -> set[str]:
    """The decimal marks under which alone some cell is a number: "." for 1.5, but neither for 1.500."""
    texts = {_clean(cell) for cell in column if isinstance(cell, str)}
    readings = ([mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)] for text in texts)
    return {marks[0] for marks in readings if len(marks) == 1}


def parse_columns(
    columns: Sequence[Sequence[Any]],
    places: Sequence[int],
    decimal: str | None,
    separator: str | None,
    locate: Callable[[int, int], str],
) -> np.ndarray:
    """The columns at `places` as [rows, len(places)] floats. `locate(row, place)` names a cell.

    A column's decimal mark is the one given, or else the one that its own cells prove, or else the
    one that the table's other numeric columns prove.
    """

    def table_marks() -> set[str]:
        numeric = (c for c in columns if any(all(read_number(v, m) is not None for v in c) for m in _PATTERNS))
        return set().union(*map(proven_marks, numeric))

    parsed = []
    for place in places:
        column = columns[place]
        marks = {decimal} if decimal else proven_marks(column)
        if not marks and any(isinstance(cell, str) and re.search("[0-9][.,]", _clean(cell)) for cell in column):
            # Between commas, an unquoted 1.500 is a decimal by overwhelming custom.
            plain = separator == "," and not any("," in str(cell) for cell in column)
            marks = table_marks() or ({"."} if plain else set())
        options = sorted(marks or _PATTERNS, reverse=True)
        parsed.append(
            [_parse_cell(cell, options, functools.partial(locate, row, place)) for row, cell in enumerate(column)]
        )
    return np.array(parsed, np.float64).T


def _parse_cell(cell: Any, marks: list[str], locate: Callable[[], str]) -> float:
    value, *others = (read_number(cell, mark) for mark in marks)
    if others and str(value) != str(others[0]):
        if value is None or others[0] is None:
            raise ValueError(f"{locate()} holds {cell!r}, but decimal points and commas are mixed. Use one of them.")
        raise ValueError(f"{locate()} holds {cell!r}, which may be {value:g} or {others[0]:g}. Give --decimal . or ,")
    if value is None or math.isinf(value):
        raise ValueError(
            f"{locate()} holds {cell!r}, which is not a finite number. Correct or empty it. For a column of "
            "categories, use the estimator cops_jax.sklearn.COPSRegressor."
        )
    return value
