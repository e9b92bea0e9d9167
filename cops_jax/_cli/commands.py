"""What each command does."""

import contextlib
import dataclasses
import importlib.util
import io
import itertools
import os
import sys
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import jax
import numpy as np

import cops_jax as cops
from cops_jax import _inputs as inputs
from cops_jax._cli.reading import Table, name_key, read_table
from cops_jax._cli.writing import table_format, write_table
from cops_jax._host import host_float64, on_host, require
from cops_jax._level_sets import describe
from cops_jax._stored.bands import read_band, write_band
from cops_jax._stored.files import replacing
from cops_jax._tuning.candidates import FEWEST_ROWS
from cops_jax.datasets import load_cars

_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")


@on_host()
def demo(arguments: Namespace) -> None:
    """The paper's band for mileage by horsepower."""
    _check_outputs([], [arguments.plot])
    kind = "png" if arguments.plot is None else _picture_format(arguments.plot)
    cars = load_cars()
    x, y = cars["horsepower"], cars["mpg"]
    band = cops.fit(x, y, cops.quantile_bins(x, 8), bandwidth=1.4, score="conditional", x_bandwidth=14)
    print(f"90% band for mpg by horsepower: {len(y)} cars, 8 bins of equal count, conditional score.")
    print("The set varies within a bin; it is shown at the bin's median.\n")
    bins = np.asarray(band.partition.assign(x))
    medians = np.array([np.median(x[bins == b]) for b in range(8)])
    sets, names = cops.predict(band, medians), band.partition._names()
    lines = [
        (names[b], str(band.counts[b]), f"{medians[b]:g}", describe(sets.lower[b], sets.upper[b])) for b in range(8)
    ]
    _print_columns([("horsepower", "rows", "median", "mpg"), *lines])
    if arguments.plot is None and importlib.util.find_spec("matplotlib") is None:
        print("\nFor a picture, install the 'plot' extra.")
        return
    picture = io.BytesIO()
    _draw(picture, kind, band, x[:, None], y, 0.1, ["horsepower", "mpg"])
    path = arguments.plot or _free_name(picture.getvalue())
    with replacing(path) as file:
        file.write(picture.getvalue())
    print(f"\nSaved {path}")


def _free_name(picture: bytes) -> Path:
    """The first of cars.png, cars-2.png and so on that is unused or holds this very picture."""
    paths = (Path("cars.png" if number == 1 else f"cars-{number}.png") for number in itertools.count(1))
    return next(path for path in paths if not os.path.lexists(path) or _holds(path, picture))


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


@host_float64()
def fit(arguments: Namespace) -> None:
    """Tune, fit and print a band, and write the files that were asked for."""
    inputs.as_alpha(alpha := arguments.alpha)
    if not 0 <= arguments.seed < 2**32:
        raise ValueError(f"--seed must be from 0 to {2**32 - 1}; got {arguments.seed}.")
    _check_outputs([arguments.table], [arguments.plot, arguments.save])
    kind = arguments.plot and _picture_format(arguments.plot)
    table, names, values = _read_columns(arguments, [*arguments.x, arguments.y])
    complete = _report_missing(table, names, values, "left out")
    x, y = values[complete, :-1], values[complete, -1]
    if len(y) < 2:
        raise ValueError(f"{arguments.table} has {len(y)} complete row(s). A band needs at least {round(2 / alpha)}.")
    if x.shape[1] > 2 and len(y) < (needed := 2 * FEWEST_ROWS * 2 ** x.shape[1]):
        raise ValueError(
            f"To cut each of {x.shape[1]} covariates even once takes {needed:,} rows, and there are {len(y):,}. "
            "Give fewer --x columns, or use the estimator cops_jax.sklearn.COPSRegressor, which takes any number."
        )

    # With many covariates the default candidates stop at one bin, which would ignore them all.
    bins = [1, 2] if x.shape[1] > 3 else None
    with contextlib.ExitStack() as outputs:
        # Both files are opened first and replaced last, so a failure leaves both as they were.
        saved, picture = (path and outputs.enter_context(replacing(path)) for path in (arguments.save, arguments.plot))
        band = cops.tune(jax.random.key(arguments.seed), x, y, alpha, bins).band
        band = dataclasses.replace(band, columns=tuple(names[:-1]))
        if saved:
            write_band(saved, band, {"alpha": alpha, "y": names[-1]})
        if picture:
            _draw(picture, kind, band, x, y, alpha, names)
    _print_band(band, x, alpha, names)  # This comes last, so that a closed pipe loses no file.


@host_float64()
def predict(arguments: Namespace) -> None:
    """Write each row of a table again, with its set."""
    _check_outputs([arguments.table, arguments.band], [arguments.out])
    kind = table_format(arguments.out)
    band, notes = read_band(arguments.band)
    if (wanted := arguments.x or band.columns) is None:
        raise ValueError(f"{arguments.band} was fitted on arrays without column names. Name them with --x.")
    table, names, x = _read_columns(arguments, _in_fitted_order(wanted, band.columns))
    complete = _report_missing(table, names, x, "given no set")
    alpha = notes.get("alpha", 0.1) if arguments.alpha is None else arguments.alpha
    sets = jax.tree.map(np.asarray, cops.predict(band, np.where(complete[:, None], x, 0), alpha))

    def shown(values: np.ndarray, real: np.ndarray | bool = True) -> list[object]:
        return np.ma.masked_array(values, ~(complete & real)).tolist()

    added = {"pieces": shown(sets.count), "length": shown(sets.length)}
    for piece in range(sets.count[complete].max(initial=1)):
        real = sets.count > piece
        added[f"lower_{piece + 1}"] = shown(sets.lower[:, piece], real)
        added[f"upper_{piece + 1}"] = shown(sets.upper[:, piece], real)
    write_table(arguments.out, kind, table, added, arguments.decimal)
    if arguments.out:
        print(f"Wrote {len(x):,} rows with {100 * (1 - alpha):g}% sets to {arguments.out}", file=sys.stderr)


def _in_fitted_order(wanted: Sequence[str], fitted: Sequence[str] | None) -> list[str]:
    """A name that was fitted takes its own place. Other names fill the remaining places in their order."""
    keys = [name_key(name) for name in fitted or ()]
    given = {name_key(name): name for name in wanted}
    if not len(keys) == len(set(keys)) == len(given) == len(wanted):
        return list(wanted)
    renamed = (name for key, name in given.items() if key not in keys)
    return [given[key] if key in given else next(renamed) for key in keys]


def _read_columns(arguments: Namespace, wanted: list[str]) -> tuple[Table, list[str], np.ndarray]:
    table = read_table(arguments.table, wanted, arguments.encoding, arguments.sheet)
    places = [table.find(name) for name in wanted]
    if len(set(places)) < len(places):
        raise ValueError("A column is named more than once. Give each --x and --y a column of its own.")
    return table, [table.names[place] for place in places], table.numbers(places, arguments.decimal)


def _report_missing(table: Table, names: list[str], values: np.ndarray, fate: str) -> np.ndarray:
    """Say which rows lack a value, and return those that do not."""
    missing = np.isnan(values)
    if len(rows := np.flatnonzero(missing.any(axis=1))):
        counts = ", ".join(f"{name}: {count}" for name, count in zip(names, missing.sum(axis=0), strict=True) if count)
        print(
            f"cops-jax: {len(rows):,} of {len(values):,} rows have missing values ({counts}) and are {fate}. "
            f"The first is {table.where(rows[0])}.",
            file=sys.stderr,
        )
    return ~missing.any(axis=1)


def _check_outputs(sources: list[str], outputs: list[str | None]) -> None:
    taken = [Path(path) for path in sources]
    for path in outputs:
        if path == "":
            raise ValueError("An output file has an empty name. Give it one, or leave out its option.")
        if path is not None:
            if any(_is_same_file(Path(path), other) for other in taken):
                raise ValueError(f"{path} would overwrite another file of this command. Give it a name of its own.")
            taken.append(Path(path))


def _is_same_file(first: Path, second: Path) -> bool:
    """Paths that differ can still be one file: by letter case, a hard link or a second mount."""
    return first.samefile(second) if first.is_file() and second.is_file() else first.resolve() == second.resolve()


def _print_band(band: cops.Band, x: np.ndarray, alpha: float, names: list[str]) -> None:
    """A local band is the same throughout a bin, so any row of the bin shows its set."""
    bins, first, rows = np.unique(np.asarray(band.partition.assign(x)), return_index=True, return_counts=True)
    sets = jax.tree.map(np.asarray, cops.predict(band, x[first], alpha))
    ranges, counts = band.partition._names(), np.asarray(band.counts)
    print(
        f"{100 * (1 - alpha):g}% band for {names[-1]} by {', '.join(names[:-1])}: "
        f"{len(x):,} rows in {len(bins)} bin(s).\n"
        f"Half of the rows chose the bins and bandwidths. The other {counts.sum():,} are ranked.\n"
    )
    lines = [
        (ranges[b], str(rows[i]), str(counts[b]), describe(sets.lower[i], sets.upper[i])) for i, b in enumerate(bins)
    ]
    _print_columns([(" x ".join(names[:-1]), "rows", "ranked", names[-1]), *lines])
    if len(bins) == 1:
        print("\nWith one bin the set is the same for all x: the rows are too few to cut, or cutting gained nothing.")


def _print_columns(lines: list[tuple[str, str, str, str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for span, first, second, found in lines:
        print(f"{span:{widths[0]}}  {first:>{widths[1]}}  {second:>{widths[2]}}  {found}")


def _picture_format(path: str) -> str:
    require("matplotlib", "plot")
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _PICTURES:
        raise ValueError(f"Cannot tell a picture format from {path}. End the name in one of: {', '.join(_PICTURES)}.")
    return kind


def _draw(
    file: BinaryIO, kind: str, band: cops.Band, x: np.ndarray, y: np.ndarray, alpha: float, names: list[str]
) -> None:
    from matplotlib.figure import Figure

    from cops_jax import plot

    figure = Figure(figsize=(7, 4.2), layout="constrained")
    ax = figure.subplots()
    labels = [name.replace("$", r"\$") for name in names]
    if x.shape[1] == 1:
        plot.band(band, x, y, alpha, ax=ax).set_xlabel(labels[0])
    else:
        plot.rows(cops.predict(band, x, alpha), y, ax=ax)
    ax.set(ylabel=labels[-1], title=f"{100 * (1 - alpha):g}% prediction band")
    figure.savefig(file, format=kind, dpi=130)
