"""`cops-jax predict`."""

import contextlib
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

from cops_jax import _saving
from cops_jax._base import inputs
from cops_jax._cli.answers import BandPredictor, ModelPredictor, Predictor, answer
from cops_jax._cli.outputs import check_outputs, percent, place_for_summary, print_summary
from cops_jax._cli.rows import FileRows, Remembered, given_hints
from cops_jax._cli.tables import Wanted, find_column, name_key, note, table_format, write_table
from cops_jax._core.bands import Band
from cops_jax._core.learned import LearnedBand
from cops_jax._core.online import State
from cops_jax._host.devices import host_float64
from cops_jax._host.files import DamagedArchiveError, replacing
from cops_jax._host.possible_values import Guess
from cops_jax._host.stored.entries import read_trend


@host_float64()
def run(arguments: Namespace) -> None:
    """Write each row of a table again, with its set."""
    path = arguments.band
    check_outputs([arguments.table, path], [arguments.out])
    kind = table_format(arguments.out)
    fitted, notes = _saving.read(path)
    predictor = _predictor(path, fitted, notes, arguments.alpha)
    names = arguments.x or predictor.names
    if names is None:
        raise ValueError(f"{path} was fitted on arrays without column names. Name them with --x.")
    columns = predictor.columns(len(names))
    if len(columns) != len(names):
        raise ValueError(f"{path} was fitted on {len(columns)} column(s). Give --x once for each.")
    responses = _responses(path, fitted, notes, arguments.y)
    remembered = Remembered.from_notes(path, notes, len(columns))
    wanted = [
        Wanted(name, column.kind, dates.style)
        for name, column, dates in zip(_in_fitted_order(names, predictor.names), columns, remembered.dates, strict=True)
    ]
    hints = given_hints(arguments)
    hints = hints._replace(na=[*remembered.na, *hints.na])
    rows = FileRows.read(arguments.table, wanted, hints)
    for column, values in zip(columns, rows.values, strict=True):
        if column.time is not None:
            rows.check_kind_of_time(values, column.time)
    if arguments.y:
        responses = [rows.table.names[find_column(rows.table.path, rows.table.names, name)] for name in responses]

    x = rows.named(predictor.names) if predictor.names else rows.values
    truth = rows.truth(responses, hints, is_asked_for=bool(arguments.y))
    found = answer(predictor, rows, x, truth, responses)
    remembered.note_dates_beyond(rows.table, rows.values)
    with replacing(arguments.out) if arguments.out else contextlib.nullcontext() as file:
        write_table(file, kind, rows.table, [found.sets, found.predictions], arguments.decimal)
    if arguments.out:
        note(f"Wrote {len(x):,} rows with {percent(predictor.alpha)} sets to {arguments.out}")
    if found.report:
        print_summary(found.report, place_for_summary(arguments.out, prints_table=not arguments.out))


def _predictor(path: str, fitted: Any, notes: dict[str, Any], alpha: float | None) -> Predictor:
    if isinstance(fitted, State):
        raise ValueError(f"{path} holds the state of a stream, not a band. Use cops_jax.online.predict.")
    if isinstance(fitted, LearnedBand):
        raise ValueError(f"{path} ranks a density that it does not hold. Use cops_jax.learned.predict.")
    alpha = notes.get("alpha", getattr(fitted, "alpha", 0.1)) if alpha is None else alpha
    inputs.as_alpha(alpha)
    if not isinstance(fitted, Band):
        _check_needs_only_x(path, fitted)
        return ModelPredictor(fitted, alpha)
    try:
        trend = read_trend(notes["trend"], len(fitted.columns or ())) if "trend" in notes else fitted._trend
        guess = Guess.from_notes(notes["support"], fitted.partition.n_bins) if "support" in notes else None
    except (DamagedArchiveError, ValueError) as error:
        raise ValueError(f"{path} has damaged notes: {error}. Copy it again, or refit and save.") from None
    return BandPredictor(fitted, alpha, trend, guess, notes.get("joins_pieces") is True)


def _check_needs_only_x(path: str, model: Any) -> None:
    needs = {
        "groups=": model.groups_ is not None and model._groups.columns is None,
        "memberships=": model._memberships is not None,
        "shift_weights=": model._splits[0].band._weight is not None,
    }
    if name := next((name for name, is_needed in needs.items() if is_needed), None):
        raise ValueError(f"{path} was fitted with {name}, which a table cannot give. Ask it in Python: cops_jax.load.")


def _responses(path: str, fitted: Any, notes: dict[str, Any], given: list[str] | None) -> list[str]:
    """The names of y's columns. There are none for one output that was fitted as an array."""
    outputs = 1 if isinstance(fitted, Band) or fitted._bounds.ndim == 1 else fitted._bounds.shape[1]
    if outputs > 1:
        recorded = list(fitted.output_names_ or [f"y{place + 1}" for place in range(outputs)])
    else:
        recorded = [notes["y"]] if isinstance(notes.get("y"), str) else []
    if given and len(given) != outputs:
        raise ValueError(f"{path} was fitted on {outputs} output(s). Give --y once for each.")
    return _in_fitted_order(given, recorded) if given else recorded


def _in_fitted_order(wanted: Sequence[str], fitted: Sequence[str] | None) -> list[str]:
    """Put the wanted names into the order of the fitted ones.

    A name that was fitted takes its own place. Other names fill the remaining places in their order.
    """
    keys = [name_key(name) for name in fitted or ()]
    given = {name_key(name): name for name in wanted}
    if not len(keys) == len(set(keys)) == len(given) == len(wanted):
        return list(wanted)
    renamed = (name for key, name in given.items() if key not in keys)
    return [given[key] if key in given else next(renamed) for key in keys]
