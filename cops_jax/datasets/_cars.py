"""Reading the bundled Auto MPG table."""

import csv
from importlib import resources

import numpy as np


def load_cars() -> dict[str, np.ndarray]:
    """The 392 complete rows of the UCI Auto MPG data, by column.

    >>> cars = load_cars()
    >>> cars["horsepower"][:3].tolist(), cars["mpg"][:3].tolist()
    ([130.0, 165.0, 150.0], [18.0, 15.0, 18.0])
    """
    text = resources.files("cops_jax.datasets").joinpath("cars.csv").read_text(encoding="utf-8")
    columns = zip(*csv.reader(text.splitlines()), strict=True)
    return {name: np.array(values, dtype=str if name == "name" else float) for name, *values in columns}
