"""The rows to be fitted, and whether bins of x will do for them."""

import importlib.util
from argparse import Namespace
from typing import NamedTuple

import polars as pl

from cops_jax._cli.fitting.covariates import other_columns
from cops_jax._cli.remembered import Remembered
from cops_jax._cli.rows import Rows, given_hints
from cops_jax._cli.tables import Kind, Wanted, holds_flags, name_key, read_table, with_flags_as_digits
from cops_jax._core.tuning.candidates import FEWEST_ROWS


class Sample(NamedTuple):
    x: pl.DataFrame  # with the groups as its last columns
    y: pl.DataFrame  # a column for each output
    subjects: pl.Series | None
    needs_model: bool
    remembered: Remembered


def read_sample(arguments: Namespace) -> Sample:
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
    rows = Rows.of(table, wanted, hints)
    x_names = rows.values.columns[: len(covariates + groups)]
    y_names = rows.values.columns[-len(responses) :]
    for name in y_names if arguments.bounds else ():
        _check_bounds(rows, rows.values[name], arguments.bounds)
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
    return Sample(kept[x_names], kept[y_names], subjects, needs_model, remembered)


def _check_bounds(rows: Rows, y: pl.Series, bounds: tuple[float, float]) -> None:
    outside = ~y.is_between(*bounds)
    if outside.any():
        row = outside.arg_true()[0]
        raise ValueError(
            f"{rows.table.path}, {rows.table.where(row)}, column {y.name!r} holds {y[row]:g}, which is outside "
            f"--bounds {bounds[0]:g} {bounds[1]:g}. Widen them or correct the row."
        )


def _needs_model(values: pl.DataFrame, x_names: list[str], outputs: int, arguments: Namespace) -> bool:
    """Whether bins of x will not do. A score that needs such bins is then refused."""
    dimensions = len(x_names)
    rows = len(values.drop_nulls())
    reasons = {
        "--score residual": arguments.score == "residual",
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
