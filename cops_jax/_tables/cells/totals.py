"""Rows that sum up the others. Read as data, one of them would stretch a band out of shape."""

import numpy as np
import polars as pl

from cops_jax._tables.table import Table

_TOTAL = r"(?i)^\s*(totals?|grand total|sum):?\s*$"
_SUM_WORDS = r"(?i)\b((sub)?total[es]?|sum|summe|somme|gesamt|all|overall)\b"
_AVERAGE_WORDS = r"(?i)\b(average|avg|mean|median|mittelwert|moyenne)\b"
_TAIL = 8  # rows at the end that are suspects even with no such word
_MOST_SUSPECTS = 50
_LARGEST = 1e140  # Squares of larger values overflow, and nobody sums them up.
_FEWEST_TERMS = 4  # With fewer, a sum may match by chance.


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
    named_sums, named_averages = (_rows_with(table, words) for words in (_SUM_WORDS, _AVERAGE_WORDS))
    tail = range(max(len(table) - _TAIL, 0), len(table))
    for row in sorted({0, *named_sums[:_MOST_SUSPECTS], *tail}):
        others, known = numbers[:row] if row else numbers[1:], ~np.isnan(numbers[row])
        pairs = [(value, own[~np.isnan(own)]) for value, own in zip(numbers[row, known], others.T[known], strict=True)]
        if not pairs or any(np.count_nonzero(terms) < _FEWEST_TERMS for _, terms in pairs):
            continue
        sums, several, apart = [_is_sum(*pair) for pair in pairs], len(pairs) > 1, _stands_apart(table, row)
        if not all(is_sum or _is_average(*pair) for is_sum, pair in zip(sums, pairs, strict=True)):
            continue
        is_total = any(sums) and (row in named_sums or apart or several)
        is_unnamed_average = (
            apart and several and row == len(table) - 1 and not any(value in terms for value, terms in pairs)
        )
        if is_total or is_unnamed_average or (row in named_averages and named_averages[0] in tail):
            _refuse(table, row)


def _rows_with(table: Table, words: str) -> list[int]:
    found = table.cells_where(lambda text: text.str.contains(words))
    return np.flatnonzero(found.any(axis=0)).tolist()


def _is_sum(value: float, terms: np.ndarray) -> bool:
    """The terms may be shown rounded. Where signs cancel, only a close match of fractions means anything."""
    error = abs(value - terms.sum())
    if terms.min() <= value <= terms.max():
        return not (4 * value).is_integer() and error <= 1e-9 * abs(value)
    return error <= 2e-3 * abs(value)


def _is_average(value: float, terms: np.ndarray) -> bool:
    return min(abs(value - terms.mean()), abs(value - np.median(terms))) < 0.03 * terms.std()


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
