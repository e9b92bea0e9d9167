"""What was asked of the release at commit 8e65993. Its answers are in `stored/release2/core/answers.npz`."""

import jax
import numpy as np
import pandas as pd

import cops_jax as cops
from cops_jax.simulation import MODELS

ALPHA = 0.2
GRID = np.linspace(-4, 4, 33)
NUMBERS = pd.DataFrame({"dose": [0.1, 0.4, 0.9], "age": [0.8, 0.5, 0.2]})
DATES = pd.to_datetime(["2023-02-01", "2023-07-15", "2023-12-01"])
WEIGHTS = np.array([0.5, 1.0, 4.0])

# For each stored band: its precision, its queries, and their weights.
BANDS = {
    "local": ("float32", NUMBERS, None),
    "joint": ("float32", NUMBERS, None),
    "conditional": ("float32", NUMBERS, None),
    "weighted_local": ("float32", NUMBERS, WEIGHTS),
    "weighted_conditional": ("float32", NUMBERS, WEIGHTS),
    "own_kernel": ("float32", NUMBERS, None),
    "dates": ("float32", DATES, None),
    "zoned_dates": ("float32", DATES.tz_localize("Asia/Tokyo"), None),
    "labels": ("float32", ["north", "south", "north"], None),
    "cells": ("float64", NUMBERS, None),
    "tuned": ("float32", NUMBERS, WEIGHTS),
}


def answers(band, x, weights):
    sets = cops.predict(band, x, ALPHA, weights=weights)
    return {
        "lower": sets.lower,
        "upper": sets.upper,
        "p": cops.p_value_grid(band, x, GRID, weights=weights),
        "counts": band.counts,
        "h": band.bandwidth,
    }


def experiment(key):
    """A replication that fits a band, so that its traced program changes whenever the library does."""
    x, y = MODELS["paper"].sample(key, 128)
    sets = cops.predict(cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, 2), 0.5), x[:1], ALPHA)
    return {"length": sets.length[0], "key": jax.random.key_data(key)}
