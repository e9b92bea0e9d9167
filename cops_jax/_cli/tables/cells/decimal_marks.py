"""Whether 1.500 is one and a half or fifteen hundred. The column's own evidence comes first, then the table's."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._cli.tables.cells.number_forms import CURRENCY, MARKS, as_floats, bare, is_number, proven_marks, written
from cops_jax._cli.tables.table import Table, note

_DOLLARS_AND_THOUSANDS = r"^[-+(]?(US)?[$£¥₹] *[-(]?[0-9]+,"  # Where these signs lead, a comma is never decimal.
_MONTH = r"^(\d\d?[.,](19|20)\d\d)$"
_MONTH_DAY_OR_HOUR = r"^((19|20)\d\d[.,](0?\d|1[0-2])|([0-2]?\d|3[01])[.,][0-5]\d)$"  # 2024.01, 24.12 and 12.30
_PADDED = r"^0\d"  # 007.5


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
