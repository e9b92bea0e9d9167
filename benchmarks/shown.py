"""Sets as a client sees them: reference ranges, skewed costs and counts, and single intervals."""

import jax
import numpy as np
import pandas as pd
import polars as pl
from joblib import Parallel, delayed
from scipy import stats

import cops_jax as cops
from benchmarks.hard_tables import from_r
from benchmarks.harness import table
from benchmarks.tables import ALPHA, held_out, over_splits, quietly
from cops_jax._host.api.trend_tuning import tune_around_trend
from cops_jax._host.devices import host_float64
from cops_jax.simulation import MODELS, conditional_coverage
from cops_jax.sklearn import COPSRegressor

# Each gives the centre and the scale at ages from 0 to 18, and the law of the noise.
CURVES = {
    "Growth": lambda x: (50 + 28 * np.sqrt(x), 2 + 0.35 * x, stats.norm),
    "Decay, skewed": lambda x: (0 * x, 4 + 22 * np.exp(-x / 3), stats.lognorm(0.3)),
    "A wave": lambda x: (3 * np.sin(x / 2), 0.6 + 0.4 * np.cos(x / 4), stats.norm),
    "A fan": lambda x: (0.1 * x, 0.5 + 0.2 * x, stats.norm),
}
AGES = np.linspace(0.5, 17.5, 341)
SHIFT = 1.5  # between two groups, in scales
COSTS_AND_COUNTS = {
    "CreditCard": ("AER", "CreditCard", "expenditure", ["card", "share"]),
    "MedExp": ("Ecdat", "MedExp", "med"),
    "bioChemists": ("pscl", "bioChemists", "art"),
    "NMES1988": ("AER", "NMES1988", "visits"),
}


def shortest_interval(noise):
    below = np.linspace(1e-4, ALPHA - 1e-4, 200)
    return np.min(noise.ppf(below + 1 - ALPHA) - noise.ppf(below))


def one_curve(name, rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 18, rows)
    sex = rng.integers(2, size=rows)
    centre, scale, noise = CURVES[name](x)
    y = centre + scale * noise.rvs(size=rows, random_state=rng)
    with host_float64():
        band = tune_around_trend(pl.DataFrame({"x": x}), y, ALPHA, seed, None, None).band
        found = {"`fit`": jax.device_get(cops.predict(band, AGES))}
    found["`COPSRegressor()`"] = COPSRegressor(random_state=seed).fit(x[:, None], y).predict_set(AGES[:, None])
    grouped = COPSRegressor(random_state=seed, group_by=1).fit(
        np.column_stack([x, sex]), y + SHIFT * scale * noise.std() * sex
    )
    found["With two groups"] = grouped.predict_set(np.column_stack([AGES, np.full(len(AGES), seed % 2)]))
    oracle = CURVES[name](AGES)[1].mean() * shortest_interval(noise)
    jumps = {
        method: np.max(np.abs(np.diff(sets.hull, axis=0)).max(axis=1) / sets.length[1:])
        for method, sets in found.items()
    }
    return [(name, method, sets.length.mean() / oracle, jumps[method]) for method, sets in found.items()]


def curves(names, rows, samples):
    found = Parallel(-1)(delayed(quietly)(one_curve, name, rows, seed) for name in names for seed in range(samples))
    runs = pd.DataFrame([line for own in found for line in own], columns=["law", "method", "length", "jump"])
    figures = runs.groupby(["law", "method"], sort=False).agg({"length": "mean", "jump": "max"})
    cells = figures.apply(lambda row: f"{row.length:.2f}, {row.jump:.2f}", axis=1).unstack(sort=False)
    return table(["Law", *cells.columns], cells.itertuples())


def one_split(X, y, seed):
    test, rest = held_out(len(y), seed)
    sets = COPSRegressor(random_state=seed).fit(X.iloc[rest], y[rest]).predict_set(X.iloc[test])
    hull = np.diff(sets.hull)[:, 0]
    is_split = sets.count > 1
    found = {"lowest": sets.hull[:, 0], "split": is_split, "minor": is_split & (sets.length > 0.8 * hull)}
    return pd.DataFrame(found | {"covered": sets.contains(y[test])})


def costs_and_counts(names, splits, rows=None):
    lines = []
    for name in names:
        X, y = from_r(*COSTS_AND_COUNTS[name])
        runs = over_splits(one_split, X[:rows], y[:rows], splits)
        shares = [f"{runs[column].mean():.1%}" for column in ("split", "minor")]
        lines.append([name, f"{len(y):,}", f"{runs['lowest'].min():g}", *shares, f"{runs['covered'].mean():.3f}"])
    return table(["Table", "Rows", "Lowest end", "Split", "To save under a fifth", "Coverage"], lines)


def shortest_true_intervals(truth, x):
    grid = np.linspace(-15, 15, 3001)
    below = np.linspace(1e-4, ALPHA - 1e-4, 100)
    ends = [
        np.interp([below, below + 1 - ALPHA], cdf, grid)
        for cdf in np.asarray(jax.vmap(truth.cdf, (None, 0), 1)(x, np.outer(grid, np.ones(len(x)))))
    ]
    return np.diff(ends, axis=1).min(axis=(1, 2))


def one_law(name, rows, seed):
    truth = MODELS[name]
    x, y = map(np.asarray, truth.sample(jax.random.key(seed), rows + 500))
    sets = COPSRegressor(random_state=seed, connected=True).fit(x[:rows], y[:rows]).predict_set(x[rows:])
    covered = np.asarray(conditional_coverage(truth, sets, x[rows:]))
    return name, sets.length.mean() / shortest_true_intervals(truth, x[rows:]).mean(), covered.mean()


def connected(names, rows, samples):
    found = Parallel(-1)(delayed(quietly)(one_law, name, rows, seed) for name in names for seed in range(samples))
    means = pd.DataFrame(found).groupby(0, sort=False).mean().map("{:.3f}".format)
    return table(["Law", "Length over the shortest true interval", "Coverage"], means.itertuples())


def run(tiny):
    yield "curves", curves(["A fan"], 100, 1) if tiny else curves(CURVES, 300, 10)
    yield (
        "costs-and-counts",
        costs_and_counts(["bioChemists"], 1, 90) if tiny else costs_and_counts(COSTS_AND_COUNTS, 2),
    )
    yield "connected", connected(["regimes"], 70, 1) if tiny else connected(["regimes", "turning_skew"], 4000, 2)
