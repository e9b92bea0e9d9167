"""`cops-jax demo`."""

import importlib.util
import io
import itertools
import os
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

import cops_jax as cops
from cops_jax._cli.outputs import SummaryLine, aligned, check_outputs, picture_format, save_picture
from cops_jax._core.level_sets import describe
from cops_jax._host.devices import on_host
from cops_jax._host.files import replacing
from cops_jax.datasets import load_cars

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@on_host()
def run(arguments: Namespace) -> None:
    """The paper's band for mileage by horsepower."""
    check_outputs([], [arguments.plot])
    kind = "png" if arguments.plot is None else picture_format(arguments.plot)
    cars = load_cars()
    x = cars["horsepower"]
    y = cars["mpg"]
    band = cops.fit(x, y, cops.quantile_bins(x, 8), bandwidth=1.4, score="conditional", x_bandwidth=14)
    print(f"90% band for mpg by horsepower: {len(y)} cars, 8 bins of equal count, conditional score.")
    print("The set varies within a bin; it is shown at the bin's median.\n")
    bins = np.asarray(band.partition.assign(x))
    medians = np.array([np.median(x[bins == b]) for b in range(8)])
    sets = cops.predict(band, medians)
    names = band.partition._names()
    lines = [
        SummaryLine(names[b], str(band.counts[b]), f"{medians[b]:g}", describe(sets.lower[b], sets.upper[b]))
        for b in range(8)
    ]
    print(aligned([SummaryLine("horsepower", "rows", "median", "mpg"), *lines]))
    if arguments.plot is None and importlib.util.find_spec("matplotlib") is None:
        print("\nFor a picture, install the 'plot' extra.")
        return

    def draw(figure: "Figure") -> None:
        from cops_jax import plot

        plot.band(band, x, y, ax=figure.subplots()).set(xlabel="horsepower", ylabel="mpg")

    picture = io.BytesIO()
    save_picture(picture, kind, draw)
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
