"""Rows that sum up the others. Read as data, one of them would stretch a band out of shape."""

import numpy as np

from cops_jax._tables.table import Table

_TOTAL = r"(?i)^\s*(totals?|grand total|sum):?\s*$"
_SUMMARY = r"(?i)\b((sub)?total[es]?|sum|summe|somme|gesamt|all|overall|average|avg|mean|mittelwert|median|min|max)\b"
_TAIL = 8  # rows at the end that are suspects even with no such word
_MOST_SUSPECTS = 50
_FEWEST_TERMS = 4  # With fewer, a sum may match by chance.


def refuse_named_total(table: Table) -> None:
    """Refuse a last row that calls itself a total, unless other rows do too."""
    for text in (column.text for column in table.columns):
        if text.tail(1).str.contains(_TOTAL).any() and (text == text[-1]).sum() == 1:
            _refuse(table, len(table) - 1)


def refuse_summaries(table: Table, numbers: np.ndarray) -> None:
    """Refuse a row whose `numbers` [rows, columns] are the sums or means of the rows above, or at the top, below."""
    if not numbers.size:
        return
    worded = np.any([column.text.str.contains(_SUMMARY).fill_null(False) for column in table.columns], axis=0)
    tail = range(max(len(table) - _TAIL, 0), len(table))
    for row in sorted({0, *np.flatnonzero(worded)[:_MOST_SUSPECTS].tolist(), *tail}):
        others, known = numbers[:row] if row else numbers[1:], ~np.isnan(numbers[row])
        columns = [
            (value, own[~np.isnan(own)]) for value, own in zip(numbers[row, known], others.T[known], strict=True)
        ]
        if not columns or any(np.count_nonzero(own) < _FEWEST_TERMS for _, own in columns):
            continue
        is_named = worded[row] and worded.mean() < 0.2  # A word that many rows have is a category.
        matches = all(_is_sum(*pair) or _is_average(*pair) for pair in columns)
        clues = _stands_apart(table, row) + (len(columns) > 1) + all(_is_sum(*pair) for pair in columns)
        if matches and (is_named or clues >= 2):
            _refuse(table, row)


def _is_sum(value: float, terms: np.ndarray) -> bool:
    """The terms may be shown rounded. Where signs cancel, only a close match means anything."""
    inside = terms.min() <= value <= terms.max()
    return value != 0 and abs(value - terms.sum()) <= (1e-9 if inside else 2e-3) * abs(value)


def _is_average(value: float, terms: np.ndarray) -> bool:
    return min(abs(value - terms.mean()), abs(value - np.median(terms))) < 0.03 * terms.std()


def _stands_apart(table: Table, row: int) -> bool:
    """Whether a row follows the table's first gap, or is the first to leave a cell empty."""
    steps = np.diff(table.lines[: row + 1])
    if len(steps) and steps[-1] > 1 and (steps[:-1] == 1).all():
        return True
    return row > 0 and any(not column.filled[row] and column.filled[:row].all() for column in table.columns)


def _refuse(table: Table, row: int) -> None:
    raise ValueError(
        f"{table.path}, {table.where(row)} looks like a total or an average of other rows, not a row of data. "
        "Remove it, and any like it."
    )
