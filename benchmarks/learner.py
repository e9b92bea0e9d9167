"""`learned.train`: its sets on known laws, and its time."""

import time

import jax
import numpy as np

from benchmarks.harness import duration, table
from cops_jax import learned
from cops_jax.simulation import MODELS, conditional_coverage, oracle

LAWS = ["regimes", "three_modes", "turning_skew", "line"]


def one_sample(truth, rows, seed):
    """Train on three quarters of the rows, and rank the others."""
    for_sample, for_model = jax.random.split(jax.random.key(seed))
    x, y = map(np.asarray, truth.sample(for_sample, rows + 1000))
    cut = rows * 3 // 4
    model = learned.train(for_model, x[:cut], y[:cut])
    sets = learned.predict(learned.fit(model.density(x[cut:rows]), y[cut:rows]), model.density(x[rows:]))
    covered = np.asarray(conditional_coverage(truth, sets, x[rows:]))
    ratio = sets.length.mean() / oracle(truth, x[rows:]).length.mean()
    return ratio, sets.count.mean(), covered.mean(), np.quantile(covered, 0.05)


def laws(names, rows, samples):
    means = {name: np.mean([one_sample(MODELS[name], rows, seed) for seed in range(samples)], 0) for name in names}
    lines = [[name, *(f"{value:.3f}" for value in own)] for name, own in means.items()]
    return table(["Law", "Length over the oracle's", "Pieces", "Coverage", "Its 5th percentile"], lines)


def times(sizes, columns):
    rng = np.random.default_rng(0)
    lines = []
    for rows in sizes:
        x = rng.normal(size=(rows, columns)).astype(np.float32)
        y = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + rng.normal(size=rows).astype(np.float32) / 3
        seconds = []
        for seed in range(2):
            started = time.perf_counter()
            learned.train(jax.random.key(seed), x, y)
            seconds.append(time.perf_counter() - started)
        lines.append([f"{rows:,}", *map(duration, seconds)])
    return table(["Rows", "First call", "Second call"], lines)


def run(tiny):
    yield "trained-laws", laws(LAWS[:1], 80, 1) if tiny else laws(LAWS, 4000, 3)
    yield "trained-times", times([60], 8) if tiny else times([2000, 20_000, 200_000], 20)
