"""Cells that say true or false, in any letter case. They become 1 and 0, as they do by way of pandas."""

import polars as pl

_DIGITS = {"true": "1", "false": "0"}


def holds_flags(cells: pl.Series) -> bool:
    """Whether some cells are filled, and all of those say true or false."""
    known = cells.drop_nulls()
    if known.dtype != pl.String or known.is_empty():
        return False
    # The first cell alone rules out most columns.
    return all(part.str.to_lowercase().is_in(list(_DIGITS)).all() for part in (known[:1], known))


def with_flags_as_digits(cells: pl.Series) -> pl.Series:
    """Other cells stay as they are."""
    return cells.str.to_lowercase().replace_strict(_DIGITS, default=None, return_dtype=pl.String).fill_null(cells)
