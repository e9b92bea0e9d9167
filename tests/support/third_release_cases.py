"""What was asked of the release at commit da15ccf. `stored/release3` holds its objects, and its answers."""

import numpy as np
import pandas as pd

import cops_jax as cops
from cops_jax import learned, online
from tests.support.model_cases import as_sparse, houses

ALPHA = 0.2
DOSES = np.array([0.1, 0.4, 0.9])
SITES = ["north", "south", "north"]
WEIGHTS = np.array([0.5, 1.0, 4.0])
CANDIDATES = np.array([0.3, -1.5, 2.0])


def curves(dose):
    nodes = np.linspace(-6, 6, 25)
    return learned.Curves(nodes, 1 / (1 + (nodes - dose[:, None]) ** 2) ** 2)


def mixtures(dose):
    means = dose[:, None, None] * np.array([[1.0, 0], [-1, 2]])
    return learned.Mixtures([0.7, 0.3], means, [np.eye(2), [[1, 0], [0.5, 0.5]]], df=[16, 4])


def _of_band(band, x, **options):
    sets = cops.predict(band, x, ALPHA, **options)
    return {"lower": sets.lower, "upper": sets.upper, "p": cops.p_values(band, x, CANDIDATES, **options)}


def _of_curves(band, x, **options):
    sets = learned.predict(band, curves(DOSES), x, ALPHA, **options)
    p = learned.p_values(band, curves(DOSES), CANDIDATES, x, **options)
    return {"lower": sets.lower, "upper": sets.upper, "p": p}


def _of_mixtures(band):
    regions = learned.predict(band, mixtures(DOSES), DOSES, ALPHA)
    p = learned.p_values(band, mixtures(DOSES), np.column_stack([CANDIDATES, DOSES]), DOSES)
    return {"level": regions.level, "box": regions.box, "p": p}


def _of_stream(state):
    sets, last = online.backtest(np.resize(SITES, 30), np.cos(np.arange(30.0) ** 2), np.zeros(30), state=state)
    return {"lower": sets.lower, "upper": sets.upper, "misses": last.misses, "debt": last.debt}


def _of_model(model, as_x=lambda x: x, outputs="price", extra=lambda x: {}):
    x, y = houses(12, 1)
    hull = model.predict_interval(as_x(x), **extra(x))
    return {"point": model.predict(as_x(x)), "hull": hull, "p": model.p_values(as_x(x), y[outputs], **extra(x))}


def as_numbers(x):
    return np.column_stack([x["area"].fillna(100), x["town"] == "Ash", x["garden"]]).astype(np.float32)


def memberships(x):
    return {"memberships": pd.DataFrame({"garden": x["garden"], "large": x["area"] > 100})}


# For each object that is stored both as a file and as a pickle: its precision, and what gives its answers.
IN_FILES = {
    "band1": ("float32", lambda band: _of_band(band, DOSES)),
    "band2": ("float32", lambda band: _of_band(band, SITES, weights=WEIGHTS)),
    "band3": ("float64", lambda band: _of_band(band, DOSES)),
    "curves": ("float32", lambda band: _of_curves(band, DOSES)),
    "weighted_curves": ("float64", lambda band: _of_curves(band, SITES, weights=WEIGHTS)),
    "mixtures": ("float32", _of_mixtures),
    "stream": ("float32", _of_stream),
    "stream64": ("float64", _of_stream),
    "default": ("float32", _of_model),
    "learned": ("float32", lambda model: _of_model(model, extra=memberships)),
    "outputs": ("float32", lambda model: _of_model(model, outputs=["price", "rent"])),
    "sparse": ("float32", lambda model: _of_model(model, as_sparse)),
}
# The same for those that only a pickle can hold.
IN_PICKLES = {
    "own_model": ("float32", lambda model: _of_model(model, as_numbers)),
    "own_outputs": ("float32", lambda model: _of_model(model, as_numbers, ["price", "rent"])),
}
