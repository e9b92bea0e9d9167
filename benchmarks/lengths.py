"""Set length and coverage of the tuned bands, on models whose truth is known."""

import jax
import numpy as np
import polars as pl
from joblib import Parallel, delayed

import cops_jax as cops
from benchmarks.harness import table
from benchmarks.tables import quietly
from cops_jax._host.api.trend_tuning import tune_around_trend
from cops_jax._host.devices import host_float64
from cops_jax.simulation import MODELS, conditional_coverage, oracle
from cops_jax.sklearn import COPSRegressor


def tuned(**options):
    return lambda seed, x, y, new: cops.predict(cops.tune(jax.random.key(seed), x, y, **options).band, new)


def estimator(seed, x, y, new):
    return COPSRegressor(random_state=seed).fit(x[:, None], y).predict_set(new[:, None])


def one_sample(method, model, n, seed, new):
    truth = MODELS[model]
    sets = method(seed, *map(np.asarray, truth.sample(jax.random.fold_in(jax.random.key(2), seed), n)), new)
    return np.asarray(sets.length), np.asarray(conditional_coverage(truth, sets, new)).reshape(10, -1).mean(axis=1)


def measure(name, method, model, n, samples):
    truth = MODELS[model]
    new = np.array(truth.sample(jax.random.key(1), 500)[0])
    new.reshape(500, -1)[:, 0] = np.linspace(-1.5, 1.5, 1001)[1::2]
    found = Parallel(-1)(delayed(quietly)(one_sample, method, model, n, seed, new) for seed in range(samples))
    lengths, coverage = zip(*found, strict=True)
    finite = np.ma.masked_invalid(lengths)
    tenths = np.mean(coverage, axis=0)
    length = f"{finite.mean():.2f} ± {finite.mean(axis=1).std() / np.sqrt(samples):.2f}"
    shown = [
        f"{oracle(truth, new).length.mean():.2f}",
        f"{np.isinf(lengths).mean():.2%}",
        f"{tenths.mean():.3f}",
        f"{tenths.min():.3f}",
    ]
    return [name, model, f"{n:,}", samples, length, *shown]


# name: (rows, the centre of y, the deviation of its noise, the oracle's length)
SMALL_TABLES = {
    "A steep line": (140, lambda x, rng: 3 * x, 0.5, 1.645),
    "A sine": (140, lambda x, rng: 5 * np.sin(x), 0.5, 1.645),
    "Noise alone": (300, lambda x, rng: 0, 1, 3.29),
    "Two modes": (300, lambda x, rng: rng.choice([-3, 3], len(x)), 0.5, 3.29),
}


def small_sample(name, seed):
    """The length and the pieces of each method."""
    rows, centre, noise, shortest = SMALL_TABLES[name]
    rng = np.random.default_rng([1, seed])
    x = pl.DataFrame({"x": rng.uniform(0, 10, rows)})
    y = centre(x["x"].to_numpy(), rng) + noise * rng.normal(size=rows)
    new = pl.DataFrame({"x": np.linspace(0, 10, 200)})
    with host_float64():
        bands = [tune_around_trend(x, y, 0.1, seed, score, None) for score in ("local", None)]
        found = [jax.device_get(cops.predict(own.band, new)) for own in bands]
    found.append(COPSRegressor(random_state=seed).fit(x, y).predict_set(new))
    return [[sets.length.mean() / shortest, sets.count.mean()] for sets in found]


def small_tables(names, samples):
    lines = []
    for name in names:
        means = np.mean(Parallel(-1)(delayed(quietly)(small_sample, name, seed) for seed in range(samples)), axis=0)
        lines.append([name, SMALL_TABLES[name][0], *(f"{length:.2f} in {pieces:.2f}" for length, pieces in means)])
    return table(["Law", "Rows", "`fit --score local`", "`fit`", "`COPSRegressor()`"], lines)


def run(tiny):
    cases = [
        ("`tune`", tuned(), "paper", 1000, 100),
        ("`COPSRegressor()`", estimator, "paper", 1000, 40),
        ("`COPSRegressor()`", estimator, "paper", 10_000, 10),
        ("`tune`, conditional", tuned(score="conditional"), "irrelevant", 1000, 20),
        ("`tune`, conditional, refined", tuned(score="conditional", refine=True), "irrelevant", 1000, 20),
    ]
    lines = [measure(*case) for case in ([(*cases[0][:3], 100, 2)] if tiny else cases)]
    header = ["Method", "Model", "n", "Samples", "Length", "Oracle", "Unbounded", "Coverage", "Worst tenth"]
    yield "lengths", table(header, lines)
    yield "small-tables", small_tables(["A steep line"], 1) if tiny else small_tables(SMALL_TABLES, 20)
