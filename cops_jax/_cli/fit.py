"""`cops-jax fit`, which gives a tuned band over bins of x, or sets around the built-in model."""

import contextlib
from argparse import Namespace

from cops_jax import _saving
from cops_jax._base import inputs
from cops_jax._cli.answers import answer
from cops_jax._cli.band_fit import BandFit
from cops_jax._cli.fit_table import FitTable, read_sample
from cops_jax._cli.model_fit import ModelFit
from cops_jax._cli.outputs import (
    check_outputs,
    percent,
    picture_format,
    place_for_summary,
    print_summary,
    save_picture,
)
from cops_jax._cli.rows import FileRows, given_hints, time_kind
from cops_jax._cli.tables import Kind, Wanted, note, table_format, write_table
from cops_jax._host.devices import host_float64
from cops_jax._host.files import replacing


def run(arguments: Namespace) -> None:
    """Fit and print a band or a model, and write the files that were asked for."""
    _check_options(arguments)
    picture_kind = arguments.plot and picture_format(arguments.plot)
    table_kind = table_format(arguments.out)
    sample = read_sample(arguments)
    responses = sample.y.columns
    new = None if arguments.predict is None else _read_new_rows(sample, arguments)

    with contextlib.ExitStack() as outputs:
        # All files are opened first and replaced last, so a failure leaves them as they were.
        saved = arguments.save and outputs.enter_context(replacing(arguments.save))
        picture = arguments.plot and outputs.enter_context(replacing(arguments.plot))
        out = arguments.out and outputs.enter_context(replacing(arguments.out))
        fit = (ModelFit if sample.needs_model else BandFit)(sample, arguments)
        summary = fit.summary()
        if saved:
            notes = fit.predictor.as_notes() | {"y": responses if len(responses) > 1 else responses[0]}
            with host_float64():
                _saving.write(saved, fit.predictor.fitted, notes | sample.remembered.as_notes())
        if picture:
            save_picture(picture, picture_kind, fit.draw)
        if new:
            truth = new.truth(responses, given_hints(arguments))
            found = answer(fit.predictor, new, new.named(sample.x.columns), truth, responses)
            sample.remembered.note_dates_beyond(new.table, new.values)
            summary += f"\n\nIn {new.table.path}:\n{found.report}" if found.report else ""
        if new and out:
            write_table(out, table_kind, new.table, [found.sets, found.predictions], arguments.decimal)

    # Printing comes last, so that a closed pipe loses no file.
    print_summary(summary, place_for_summary(arguments.out, arguments.save, prints_table=bool(new and not out)))
    if new and out:
        note(f"Wrote {len(found.sets):,} rows with {percent(arguments.alpha)} sets to {arguments.out}")
    elif new:
        write_table(None, "csv", new.table, [found.sets, found.predictions], arguments.decimal)


def _read_new_rows(sample: FitTable, arguments: Namespace) -> FileRows:
    """The second table, whose columns must be of the same kinds as those of x."""
    wanted = [
        Wanted(column.name, Kind.of(column), dates.style)
        for column, dates in zip(sample.x, sample.remembered.dates, strict=True)
    ]
    new = FileRows.read(arguments.predict, wanted, given_hints(arguments), skip_is_optional=True)
    for fitted, column in zip(sample.x, new.values, strict=True):
        if Kind.of(fitted) is Kind.TIMES:
            new.check_kind_of_time(column, time_kind(fitted))
    return new


def _check_options(arguments: Namespace) -> None:
    inputs.as_alpha(arguments.alpha)
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}; got {arguments.seed}.")
    if arguments.out is not None and arguments.predict is None:
        raise ValueError("--out is for the sets of a second table. Give that table with --predict.")
    if arguments.centiles and arguments.plot is None:
        raise ValueError("--centiles are drawn in a picture. Name its file with --plot.")
    if arguments.centiles and max(arguments.centiles) < 0.01:
        raise ValueError("--centiles takes percentages. For the quantile at 0.975, give 97.5.")
    for option, is_given in (
        ("--connected", arguments.connected),
        ("--centiles", arguments.centiles),
        ("--whole yes", arguments.whole == "yes"),
    ):
        if is_given and len(set(arguments.y)) > 1:
            raise ValueError(f"{option} is only for one --y. Leave it out, or fit each output by itself.")
    check_outputs([arguments.table, arguments.predict], [arguments.plot, arguments.save, arguments.out])
