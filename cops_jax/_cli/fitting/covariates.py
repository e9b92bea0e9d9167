"""The covariates of a fit that names none: every other column that can tell something about y."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from cops_jax._cli.tables import (
    Column,
    Hints,
    Kind,
    Table,
    find_column,
    guess_kind,
    hardly_repeats,
    listed,
    note,
    shortened,
)

_IDENTIFIER = re.compile(
    r"|#|n[or]\.?|index|idx|key|row ?(names?|number)?|unnamed: \d+|__index_level_\d+__|"
    r"(.*[ _.-])?(id|uuid|guid)|id[ _.-].*|.*(?-i:[a-z]I[dD])",
    re.IGNORECASE,
)
_TIME = re.compile(r"year|month|week|day|hour|time|step|period|^t$|^age$", re.IGNORECASE)
_FEWEST_IN_A_RUN = 10


def other_columns(table: Table, taken: Sequence[str], hints: Hints) -> list[str]:
    """Those that are not `taken` already, by name or else by number. The user is told of each that is left out."""
    places = set(range(len(table.names))) - {find_column(table.path, table.names, name) for name in taken}
    faults = {place: _fault(table, place, hints) for place in sorted(places)}
    usable = [place for place, fault in faults.items() if fault is None]
    runs = [place for place in usable if _numbers_the_rows(table, place)]
    if len(runs) < len(usable):  # Where 1, 2, 3 and so on is all there is, it is x.
        faults |= dict.fromkeys(runs, "only numbers the rows")
    names = {place: table.own_name(place) or str(place + 1) for place in faults}
    for place, fault in faults.items():
        if fault is not None:
            note(f"Column {names[place]!r} {fault}, so it is left out. To choose the covariates yourself, give --x.")
        elif table.names[place] and _IDENTIFIER.fullmatch(table.names[place]):
            note(f"Values of {names[place]!r} repeat. If such rows belong to one subject, name it with --subject.")
    kept = [names[place] for place, fault in faults.items() if fault is None]
    if kept:
        note(f"Using {len(kept):,} column(s) as x: {listed(kept)}.")
    return kept


def _fault(table: Table, place: int, hints: Hints) -> str | None:
    column = table.columns[place].without(hints.na)
    values = column.clean.drop_nulls()
    if values.is_empty():
        return "is empty"
    if column.text.n_unique() == 1 and len(table.names) > 2:
        return "never changes"
    is_named_so = _IDENTIFIER.fullmatch(table.names[place]) and not values.str.contains(r"^-?\d*[.,]\d*[1-9]$").any()
    if is_named_so and (values.n_unique() == len(values) or hardly_repeats(values)):
        return "only names the rows"
    if hardly_repeats(values) and _holds_words(column, hints):
        return f"only names the rows, with texts such as {shortened(values[0])!r}"
    return None


def _holds_words(column: Column, hints: Hints) -> bool:
    """Numbers with a unit are not words, and are refused later with a cure. An address starts like them."""
    kind = guess_kind(column, hints)
    is_like_addresses = 2 * column.clean.str.contains(r"\p{L}{2}\s+\p{L}").sum() > column.clean.count()
    return kind is Kind.LABELS or (kind is Kind.NUMBERS and is_like_addresses)


def _numbers_the_rows(table: Table, place: int) -> bool:
    """Whether a column holds each whole number of a range once, in any order, and is not called a time."""
    numbers = table.columns[place].clean.str.strip_suffix(".0").cast(pl.Int64, strict=False)
    if numbers.has_nulls() or len(numbers) < _FEWEST_IN_A_RUN or _TIME.search(table.names[place]):
        return False
    return bool((np.diff(numbers.sort().to_numpy()) == 1).all())
