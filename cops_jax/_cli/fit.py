"""`cops-jax fit`."""

import contextlib
import sys
from argparse import Namespace
from typing import NamedTuple

import polars as pl

from cops_jax._base import inputs
from cops_jax._cli.band_fit import BandFit
from cops_jax._cli.estimator_fit import EstimatorFit
from cops_jax._cli.outputs import check_outputs
from cops_jax._cli.remembered import Remembered
from cops_jax._cli.rows import Rows, given_hints, set_columns, time_kind
from cops_jax._cli.showing import percent, picture_format, print_summary, save_picture
from cops_jax._cli.tables import Kind, Wanted, name_key, note, table_format, write_table
from cops_jax._core.tuning.candidates import FEWEST_ROWS
from cops_jax._host.stored.files import replacing


class _Sample(NamedTuple):
    """The rows to be fitted."""

    x: pl.DataFrame  # with the groups as its last columns
    y: pl.Series
    needs_estimator: bool
    remembered: Remembered


def run(arguments: Namespace) -> None:
    """Fit and print a band, and write the files that were asked for."""
    _check_options(arguments)
    picture_kind = arguments.plot and picture_format(arguments.plot)
    table_kind = table_format(arguments.out)
    sample = _read_sample(arguments)
    new = None if arguments.predict is None else _read_new_rows(sample, arguments)

    with contextlib.ExitStack() as outputs:
        # All files are opened first and replaced last, so a failure leaves them as they were.
        saved = arguments.save and outputs.enter_context(replacing(arguments.save))
        picture = arguments.plot and outputs.enter_context(replacing(arguments.plot))
        out = arguments.out and outputs.enter_context(replacing(arguments.out))
        fit = EstimatorFit if sample.needs_estimator else BandFit
        fitted = fit(sample.x, sample.y, arguments)
        if saved and isinstance(fitted, BandFit):
            fitted.save(saved, sample.remembered)
        if picture:
            save_picture(picture, picture_kind, arguments.alpha, fitted.draw)
        if new:
            complete = new.complete([] if sample.needs_estimator else new.values.columns, "given no set")
            added = set_columns(new.named(sample.x.columns), complete, fitted.predict)
            sample.remembered.note_dates_beyond(new.table, new.values)
        if new and out:
            write_table(out, table_kind, new.table, added, arguments.decimal)

    # Printing comes last, so that a closed pipe loses no file.
    print_summary(fitted.summary(), sys.stderr if new and not out else sys.stdout)
    if new and out:
        note(f"Wrote {len(added):,} rows with {percent(arguments.alpha)} sets to {arguments.out}")
    elif new:
        write_table(None, "csv", new.table, added, arguments.decimal)


def _read_sample(arguments: Namespace) -> _Sample:
    groups = arguments.group or []
    covariates = [name for name in arguments.x if name_key(name) not in map(name_key, groups)]
    wanted = [
        *(Wanted(name, Kind.ANY) for name in covariates),
        *(Wanted(name, Kind.LABELS) for name in groups),
        Wanted(arguments.y, Kind.NUMBERS),
    ]
    hints = given_hints(arguments)
    rows = Rows.read(arguments.table, wanted, hints)
    _check_bounds(rows, arguments.bounds)
    if arguments.date_format is not None and not rows.date_forms:
        raise ValueError(f"No --x column fits --date-format {arguments.date_format}. Give a form such as %Y%m%d.")
    needs_estimator = _needs_estimator(rows.values, arguments)
    *names, response = rows.values.columns
    needed = [response] if needs_estimator else [*names, response]  # The estimator copes with missing covariates.
    kept = rows.values.filter(pl.Series(rows.complete(needed, "left out")))
    if len(kept) < 2:
        fewest = round(2 / arguments.alpha)
        raise ValueError(f"{rows.table.path} has {len(kept)} complete row(s). A band needs at least {fewest}.")
    x = kept[names]
    return _Sample(x, kept[response], needs_estimator, Remembered.learn(x, rows.date_forms, hints))


def _read_new_rows(sample: _Sample, arguments: Namespace) -> Rows:
    """The second table, whose columns must be of the same kinds as those of x."""
    wanted = [
        Wanted(column.name, Kind.of(column), dates.style)
        for column, dates in zip(sample.x, sample.remembered.dates, strict=True)
    ]
    new = Rows.read(arguments.predict, wanted, given_hints(arguments), skip_is_optional=True)
    for fitted, column in zip(sample.x, new.values, strict=True):
        if Kind.of(fitted) is Kind.TIMES:
            new.check_kind_of_time(column, time_kind(fitted))
        if Kind.of(fitted) is Kind.LABELS and (unseen := sorted(set(column.drop_nulls()) - set(fitted))):
            note(f"Column {column.name!r} of {new.table.path} has categories that were not fitted: {unseen[:8]}.")
    return new


def _check_options(arguments: Namespace) -> None:
    inputs.as_alpha(arguments.alpha)
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}; got {arguments.seed}.")
    if arguments.out is not None and arguments.predict is None:
        raise ValueError("--out is for the sets of a second table. Give that table with --predict.")
    check_outputs([arguments.table, arguments.predict], [arguments.plot, arguments.save, arguments.out])


def _check_bounds(rows: Rows, bounds: tuple[float, float] | None) -> None:
    if bounds is None:
        return
    y = rows.values[:, -1]
    outside = ~y.is_between(*bounds)
    if outside.any():
        row = outside.arg_true()[0]
        raise ValueError(
            f"{rows.table.path}, {rows.table.where(row)}, column {y.name!r} holds {y[row]:g}, which is outside "
            f"--bounds {bounds[0]:g} {bounds[1]:g}. Widen them or correct the row."
        )


def _needs_estimator(values: pl.DataFrame, arguments: Namespace) -> bool:
    """Whether bins of x will not do. Options that need such bins are then refused."""
    dimensions = values.width - 1
    rows = len(values.drop_nulls())
    reasons = {
        "--score residual": arguments.score == "residual",
        "--group": bool(arguments.group),
        "categories": pl.String in values.dtypes,
        f"{dimensions} covariates and only {rows:,} rows": dimensions > 2 and rows < 2 * FEWEST_ROWS * 2**dimensions,
    }
    if (reason := next((reason for reason, holds in reasons.items() if holds), None)) is None:
        return False
    start = f"With {reason}, the fit trains models through COPSRegressor"
    if arguments.save is not None:
        raise ValueError(
            f"{start}, which a band file cannot hold. In place of --save, give --predict TABLE --out FILE."
        )
    if arguments.score not in (None, "residual"):
        raise ValueError(f"{start}, and ranks their residuals. Leave out --score {arguments.score}.")
    return True
