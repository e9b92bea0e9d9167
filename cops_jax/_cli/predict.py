"""`cops-jax predict`."""

import contextlib
from argparse import Namespace
from collections.abc import Sequence

import cops_jax as cops
from cops_jax._base import inputs
from cops_jax._cli.outputs import check_outputs
from cops_jax._cli.remembered import Remembered
from cops_jax._cli.rows import Rows, given_hints, set_columns
from cops_jax._cli.showing import percent
from cops_jax._cli.tables import Kind, Wanted, name_key, note, table_format, write_table
from cops_jax._core.bands import Band
from cops_jax._core.online import State
from cops_jax._host.devices import host_float64
from cops_jax._host.stored.bands import read_band
from cops_jax._host.stored.files import replacing

_KINDS = {inputs.Clock: Kind.TIMES, inputs.Names: Kind.LABELS, type(None): Kind.NUMBERS}


@host_float64()
def run(arguments: Namespace) -> None:
    """Write each row of a table again, with its set."""
    check_outputs([arguments.table, arguments.band], [arguments.out])
    kind = table_format(arguments.out)
    band, notes = read_band(arguments.band)
    if isinstance(band, State):
        raise ValueError(f"{arguments.band} holds the state of a stream, not a band. Use cops_jax.online.predict.")
    if not isinstance(band, Band):
        raise ValueError(f"{arguments.band} ranks a density that it does not hold. Use cops_jax.learned.predict.")
    alpha = notes.get("alpha", 0.1) if arguments.alpha is None else arguments.alpha
    inputs.as_alpha(alpha)
    wanted = arguments.x or band.columns
    if wanted is None:
        raise ValueError(f"{arguments.band} was fitted on arrays without column names. Name them with --x.")
    codes = band.partition._codes or [None] * len(band.columns or wanted)
    if len(codes) != len(wanted):
        raise ValueError(f"{arguments.band} was fitted on {len(codes)} column(s). Give --x once for each.")
    remembered = Remembered.from_notes(arguments.band, notes, len(codes))
    columns = [
        Wanted(name, _KINDS[type(code)], dates.style)
        for name, code, dates in zip(_in_fitted_order(wanted, band.columns), codes, remembered.dates, strict=True)
    ]
    hints = given_hints(arguments)
    rows = Rows.read(arguments.table, columns, hints._replace(na=[*remembered.na, *hints.na]))
    for code, column in zip(codes, rows.values, strict=True):
        if isinstance(code, inputs.Clock):
            rows.check_kind_of_time(column, code.kind)
    complete = rows.complete(rows.values.columns, "given no set")
    x = rows.named(band.columns) if band.columns else rows.values
    added = set_columns(x, complete, lambda block: cops.predict(band, block, alpha))
    remembered.note_dates_beyond(rows.table, rows.values)
    with replacing(arguments.out) if arguments.out else contextlib.nullcontext() as file:
        write_table(file, kind, rows.table, added, arguments.decimal)
    if arguments.out:
        note(f"Wrote {len(x):,} rows with {percent(alpha)} sets to {arguments.out}")


def _in_fitted_order(wanted: Sequence[str], fitted: Sequence[str] | None) -> list[str]:
    """A name that was fitted takes its own place. Other names fill the remaining places in their order."""
    keys = [name_key(name) for name in fitted or ()]
    given = {name_key(name): name for name in wanted}
    if not len(keys) == len(set(keys)) == len(given) == len(wanted):
        return list(wanted)
    renamed = (name for key, name in given.items() if key not in keys)
    return [given[key] if key in given else next(renamed) for key in keys]
