"""Set length and coverage of the tuned bands, on models whose truth is known."""

import jax
import numpy as np
from joblib import Parallel, delayed

import cops_jax as cops
from benchmarks.harness import table
from benchmarks.tables import quietly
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
