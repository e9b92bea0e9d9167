"""Questions to a band that is already fitted, small calls, and the smooth scores on many rows."""

import pickle
import warnings
from functools import partial

import numpy as np

import cops_jax as cops
from benchmarks import peers, workloads
from benchmarks.harness import race, table
from benchmarks.speed import HEADER, line, wide
from benchmarks.workloads import BINS, H, all_sets, sample
from cops_jax.sklearn import COPSRegressor


def in_jobs(n, rounds):
    x, y = sample(n)
    band = cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, BINS), H)
    queries = workloads.middles(100)
    heavy_x, heavy_y = np.random.default_rng(0).standard_cauchy((2, n)).astype(np.float32)

    def smooth(x, y, score):
        return cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, 10), H, score=score, x_bandwidth=0.1)

    contenders = {
        f"`p_values` of {n:,} pairs": partial(cops.p_values, band, x, y),
        "`p_value_grid`, 100 x by 1,000 y": partial(cops.p_value_grid, band, queries, np.linspace(-8, 8, 1000)),
        "Conditional score, fit and 100 sets": lambda: cops.predict(smooth(x, y, "conditional"), queries),
        "Joint score, fit and 100 sets": lambda: cops.predict(smooth(x, y, "joint"), queries),
        "Joint score, the fit alone, Cauchy x and y": partial(smooth, heavy_x, heavy_y, "joint"),
    }
    results = race({"the job": partial(all_sets, x, y)} | contenders, rounds)
    yield from (line(name, results, name, "the job") for name in contenders)


def one_query(n, rounds):
    x, y = sample(n)
    band = cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, BINS), H)
    peer = partial(peers.crepes_predict, peers.crepes_fit(*wide(x, y), BINS), *wide(x[:1]))
    results = race({"ours": partial(cops.predict, band, x[:1]), "crepes": peer}, rounds)
    yield line("`predict` for one x, at an alpha asked before", results, "ours", "crepes")


def small_calls(rounds):
    x, y = sample(1000)
    peer = partial(peers.numpy_grid_sets, *wide(x, y), 10, H)
    results = race({"ours": partial(all_sets, x, y, 10), "NumPy on a grid": peer}, rounds)
    yield line("Fit and exact sets, n = 1,000, 10 bins", results, "ours", "NumPy on a grid")


def estimators(rows):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(rows, 6))
    y = np.sin(2 * x[:, 0]) * x[:, 1] + x[:, 2] + 0.3 * rng.normal(size=rows)
    return x, {"`cv=5`": COPSRegressor(cv=5).fit(x, y), "one split": COPSRegressor().fit(x, y)}


def run(tiny):
    n = 2000 if tiny else 10**6
    x, models = estimators(50 if tiny else 1000)
    one_row = race({name: partial(model.predict_interval, x[:1]) for name, model in models.items()}, 1 if tiny else 21)
    with warnings.catch_warnings(action="ignore", category=cops.SmallBinWarning):
        lines = [
            *in_jobs(n, 1 if tiny else 3),
            *one_query(n, 1 if tiny else 301),
            *small_calls(1 if tiny else 401),
            line("One row from an estimator with `cv=5`", one_row, *models),
        ]
    sizes = " and ".join(f"{len(pickle.dumps(model)) / 1e6:.1f} MB with {name}" for name, model in models.items())
    yield "serving", f"{table(HEADER, lines)}\n\nThe estimator's pickle takes {sizes}."
