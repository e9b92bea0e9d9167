"""The columns and rows to be fitted, and whether bins of x will do for them."""

import importlib.util
import re
from argparse import Namespace
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from cops_jax._cli.rows import FileRows, Remembered, given_hints
from cops_jax._cli.tables import (
    Column,
    Hints,
    Kind,
    Table,
    Wanted,
    find_column,
    guess_kind,
    hardly_repeats,
    holds_flags,
    listed,
    name_key,
    note,
    read_table,
    shortened,
    with_flags_as_digits,
)
from cops_jax._core.tuning.candidates import FEWEST_ROWS

_IDENTIFIER = re.compile(
    r"|#|n[or]\.?|index|idx|key|row ?(names?|number)?|unnamed: \d+|__index_level_\d+__|"
    r"(.*[ _.-])?(id|uuid|guid)|id[ _.-].*|.*(?-i:[a-z]I[dD])",
    re.IGNORECASE,
)
_TIME = re.compile(r"year|month|week|day|hour|time|step|period|^t$|^age$", re.IGNORECASE)
_FEWEST_IN_A_RUN = 10


class FitTable(NamedTuple):
    x: pl.DataFrame  # with the groups as its last columns
    y: pl.DataFrame  # a column for each output
    subjects: pl.Series | None
    needs_model: bool
    remembered: Remembered


def read_sample(arguments: Namespace) -> FitTable:
    hints = given_hints(arguments)
    groups = arguments.group or []
    subject = [] if arguments.subject is None else [arguments.subject]
    responses = list({name_key(name): name for name in arguments.y}.values())
    covariates = [name for name in arguments.x or () if name_key(name) not in map(name_key, groups)]
    table = read_table(arguments.table, [*covariates, *groups, *subject, *responses], hints)
    if arguments.x is None:
        covariates = other_columns(table, [*groups, *subject, *responses], hints)
    if not covariates and not groups:
        raise ValueError(f"{table.path} has no other column that can serve as x. Add one, or name one with --x.")
    wanted = [
        *(Wanted(name, Kind.ANY) for name in covariates),
        *(Wanted(name, Kind.LABELS) for name in groups + subject),
        *(Wanted(name, Kind.NUMBERS) for name in responses),
    ]
    rows = FileRows.of(table, wanted, hints)
    x_names = rows.values.columns[: len(covariates + groups)]
    y_names = rows.values.columns[-len(responses) :]
    for name in y_names if arguments.bounds else ():
        _check_bounds(rows, rows.values[name], arguments.bounds)
    for name in y_names if arguments.whole == "yes" else ():
        _check_whole(rows, rows.values[name])
    if arguments.date_format is not None and not rows.date_forms:
        raise ValueError(f"No --x column fits --date-format {arguments.date_format}. Give a form such as %Y%m%d.")

    needs_model = _needs_model(rows.values, x_names, len(responses), arguments)
    needed = rows.values.columns[len(x_names) if needs_model else 0 :]  # A model copes with missing covariates.
    kept = rows.values.filter(pl.Series(rows.complete(needed, "left out")))
    if len(kept) < 2:
        fewest = round(2 / arguments.alpha)
        raise ValueError(f"{table.path} has {len(kept)} complete row(s). A band needs at least {fewest}.")
    kept = kept.with_columns(with_flags_as_digits(own) for own in kept[:, : len(covariates)] if holds_flags(own))
    subjects = kept[:, len(x_names)] if subject else None
    remembered = Remembered.learn(kept[x_names], rows.date_forms, hints)
    return FitTable(kept[x_names], kept[y_names], subjects, needs_model, remembered)


def _check_bounds(rows: FileRows, y: pl.Series, bounds: tuple[float, float]) -> None:
    outside = ~y.is_between(*bounds)
    if outside.any():
        row = outside.arg_true()[0]
        raise ValueError(
            f"{rows.table.path}, {rows.table.where(row)}, column {y.name!r} holds {y[row]:g}, which is outside "
            f"--bounds {bounds[0]:g} {bounds[1]:g}. Widen them or correct the row."
        )


def _check_whole(rows: FileRows, y: pl.Series) -> None:
    broken = (y != y.floor()).arg_true()
    if len(broken):
        raise ValueError(
            f"{rows.table.path}, {rows.table.where(broken[0])}, column {y.name!r} holds {y[broken[0]]:g}, which is not "
            "whole. Leave out --whole yes, or correct the row."
        )


def _needs_model(values: pl.DataFrame, x_names: list[str], outputs: int, arguments: Namespace) -> bool:
    """Whether bins of x will not do. A score that needs such bins is then refused."""
    dimensions = len(x_names)
    rows = len(values.drop_nulls())
    reasons = {
        "--score residual": arguments.score == "residual",
        "--connected": arguments.connected,
        "--centiles": bool(arguments.centiles),
        "--group": bool(arguments.group),
        "--subject": arguments.subject is not None,
        "several --y": outputs > 1,
        "categories": pl.String in values.dtypes,
        f"{dimensions} covariates and only {rows:,} rows": dimensions > 2 and rows < 2 * FEWEST_ROWS * 2**dimensions,
    }
    reason = next((reason for reason, holds in reasons.items() if holds), None)
    has_sklearn = importlib.util.find_spec("sklearn") is not None
    if reason is None:
        return dimensions > 2 and arguments.x is None and arguments.score is None and has_sklearn
    if arguments.score not in (None, "residual"):
        raise ValueError(
            f"With {reason}, the fit trains a model and ranks its residuals. Leave out --score {arguments.score}."
        )
    if not has_sklearn:
        raise ImportError(
            f"With {reason}, the fit trains a model, which needs the 'sklearn' extra. In a clone of cops_jax, run: "
            'pip install ".[sklearn]". Without it, give one or two columns of numbers or dates as --x.'
        )
    return True


def other_columns(table: Table, taken: Sequence[str], hints: Hints) -> list[str]:
    """Choose as x each column that is not `taken` and can tell something about y. The user is told of the others."""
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
