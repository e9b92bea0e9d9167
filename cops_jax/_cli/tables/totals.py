"""Rows that sum up the others. Read as data, one of them would stretch a band out of shape."""

from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._cli.tables.table import Table

_TOTAL = r"(?i)^\s*(totals?|grand total|sum):?\s*$"
_SUM_WORDS = r"(?i)\b((sub)?total[es]?|sum|summe|somme|gesamt|all|overall)\b"
_AVERAGE_WORDS = r"(?i)\b(average|avg|mean|median|mittelwert|moyenne)\b"
_TAIL = 8  # rows at the end that are suspects even with no such word
_MOST_SUSPECTS = 50
_LARGEST = 1e140  # Squares of larger values overflow, and nobody sums them up.
_FEWEST_TERMS = 4  # With fewer, a sum may match by chance.


class _Suspect(NamedTuple):
    """A cell, and those that it may sum up."""

    value: float
    terms: np.ndarray

    @property
    def is_sum(self) -> bool:
        """The terms may be shown rounded. Where signs cancel, only a close match of fractions means anything."""
        error = abs(self.value - self.terms.sum())
        if self.terms.min() <= self.value <= self.terms.max():
            return not (4 * self.value).is_integer() and error <= 1e-9 * abs(self.value)
        return error <= 2e-3 * abs(self.value)

    @property
    def is_average(self) -> bool:
        error = min(abs(self.value - self.terms.mean()), abs(self.value - np.median(self.terms)))
        return error < 0.03 * self.terms.std()


def refuse_named_total(table: Table) -> None:
    """Refuse a last row that calls itself a total, unless other rows do too."""
    last = len(table) - 1
    for place in pl.Series(table.row(last)).str.contains(_TOTAL).arg_true():
        text = table.columns[place].text
        if (text == text[last]).sum() == 1:
            _refuse(table, last)


def refuse_summaries(table: Table, numbers: np.ndarray) -> None:
    """Refuse a row whose `numbers` [rows, columns] are the sums or means of the rows above, or at the top, below.

    One match may be chance. So the row must also be named for what it is, stand apart, or match in several columns.
    """
    if not numbers.size or (np.abs(numbers) > _LARGEST).any():
        return
    named_sums = _rows_with(table, _SUM_WORDS)
    named_averages = _rows_with(table, _AVERAGE_WORDS)
    tail = range(max(len(table) - _TAIL, 0), len(table))
    for row in sorted({0, *named_sums[:_MOST_SUSPECTS], *tail}):
        cells = _suspects(numbers, row)
        if not cells or not all(cell.is_sum or cell.is_average for cell in cells):
            continue
        has_several = len(cells) > 1
        stands_apart = _stands_apart(table, row)
        is_total = any(cell.is_sum for cell in cells) and (row in named_sums or stands_apart or has_several)
        is_named_average = row in named_averages and named_averages[0] in tail
        is_new = not any(cell.value in cell.terms for cell in cells)
        is_unnamed_average = stands_apart and has_several and row == len(table) - 1 and is_new
        if is_total or is_named_average or is_unnamed_average:
            _refuse(table, row)


def _suspects(numbers: np.ndarray, row: int) -> list[_Suspect]:
    """A row's known cells. There are none if any has too few terms to judge by."""
    others = numbers[:row] if row else numbers[1:]
    cells = [
        _Suspect(value, column[~np.isnan(column)])
        for value, column in zip(numbers[row], others.T, strict=True)
        if not np.isnan(value)
    ]
    return cells if all(np.count_nonzero(cell.terms) >= _FEWEST_TERMS for cell in cells) else []


def _rows_with(table: Table, words: str) -> list[int]:
    found = table.cells_where(lambda text: text.str.contains(words))
    return np.flatnonzero(found.any(axis=0)).tolist()


def _stands_apart(table: Table, row: int) -> bool:
    """Whether a row follows the table's first gap, or is the first to leave a cell empty."""
    steps = np.diff(table.lines[: row + 1])
    if len(steps) and steps[-1] > 1 and (steps[:-1] == 1).all():
        return True
    return row > 0 and bool(table.filled[~table.filled[:, row], :row].all(axis=1).any())


def _refuse(table: Table, row: int) -> None:
    raise ValueError(
        f"{table.path}, {table.where(row)} looks like a total or an average of other rows, not a row of data. "
        "Remove it, and any like it. If it is data, move it to the middle of the table."
    )
