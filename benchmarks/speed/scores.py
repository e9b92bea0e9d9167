"""A user's own scores and densities: their times, and the length of sets from draws and from quantiles."""

from functools import partial

import crepes
import jax
import jax.numpy as jnp
import numpy as np

import cops_jax as cops
from benchmarks import workloads
from benchmarks.harness import duration, in_new_process, race, table
from benchmarks.speed.first_answer import TINY_JIT
from cops_jax import learned, scores
from cops_jax.simulation import MODELS, conditional_coverage, oracle

IN_JIT = """
import jax, numpy as np, cops_jax as cops
from cops_jax import scores
x, s = np.random.default_rng(0).random((2, {rows}), "float32")
job = lambda s, x: scores.threshold(scores.fit(s, x, cops.uniform_bins(0, 1, {bins})), x[:1000])
jax.jit(job)(s, x).block_until_ready()
"""
LAWS = ["regimes", "three_modes", "turning_skew"]


def any_score(rows, bins, rounds):
    """Rank so many scores, and give 1,000 queries their thresholds. All are told each row's bin."""
    rng = np.random.default_rng(0)
    s = np.abs(rng.normal(size=rows)).astype(np.float32)
    labels = rng.integers(bins, size=rows, dtype=np.int32)
    new = labels[:1000]

    def ours(s, labels, delta=None):
        return scores.threshold(scores.fit(s, labels, cops.label_bins(bins)), new, delta=delta)

    def theirs():
        return crepes.ConformalRegressor().fit(s, bins=labels).predict_int(np.zeros(len(new)), bins=new, confidence=0.9)

    jobs = {
        "`scores`, plain calls": partial(ours, s, labels),
        "`scores`, in a `jit`": partial(jax.jit(ours), s, labels),
        "`scores` with `delta`, plain calls": partial(ours, s, labels, 0.1),
        "crepes": theirs,
    }
    times, _ = race(jobs, rounds)
    lines = [[name, duration(time), f"{time / times['crepes']:.2f}"] for name, time in times.items()]
    return table(["Method", "Time", "Over crepes"], lines)


def first_calls(sizes, rounds):
    programs = {size: IN_JIT.format(rows=size[0], bins=size[1]) for size in sizes} | {"floor": TINY_JIT}
    times, _ = race({name: partial(in_new_process, code) for name, code in programs.items()}, rounds)
    lines = [[f"{size[0]:,}", size[1], duration(times[size]), f"{times[size] / times['floor']:.2f}"] for size in sizes]
    return table(["Rows", "Bins", "New process", "Over JAX and a tiny jit"], lines)


def own_density(sizes, rounds):
    """Fit on so many curves, and find as many sets."""
    jobs = {size: partial(workloads.learned_sets, *workloads.curves(*size)) for size in sizes}
    times, first = race(jobs, rounds)
    lines = [
        [
            f"{size[0]:,}",
            size[1],
            duration(times[size]),
            duration(first[size]),
            f"{1e9 * times[size] / np.prod(size):.0f} ns",
        ]
        for size in sizes
    ]
    return table(["Rows", "Nodes", "Time", "First call", "For each row and node"], lines)


def many_outputs(rows, outputs, rounds):
    rng = np.random.default_rng(0)
    roots = jnp.asarray(np.eye(outputs) + rng.normal(size=(rows, 3, outputs, outputs)) / outputs, "float32")
    means = jnp.asarray(rng.normal(size=(rows, 3, outputs)), "float32")
    y = jnp.asarray(rng.normal(size=(rows, outputs)), "float32")
    full = learned.Mixtures(np.ones(3), means, roots)
    diagonal = learned.Mixtures.diagonal(np.ones(3), means, roots[..., 0] + 1)
    solve = "`jnp.linalg.solve` of each root"
    jobs = {
        "`learned.fit`": partial(learned.fit, full, y),
        "`learned.predict`": partial(learned.predict, learned.fit(full, y), full),
        "`learned.fit`, diagonal": partial(learned.fit, diagonal, y),
        solve: partial(jax.jit(jnp.linalg.solve), roots, (y[:, None] - means)[..., None]),
    }
    times, _ = race(jobs, rounds)
    return table(
        ["Job", "Time", "Over the solve"], [[name, duration(t), f"{t / times[solve]:.2f}"] for name, t in times.items()]
    )


def from_draws(names, rows):
    """Quantiles and draws of the true law, from its distribution function on a fine grid."""
    rng = np.random.default_rng(0)
    levels = np.arange(1, 100) / 100
    lines = []
    for name in names:
        truth = MODELS[name]
        x, y = map(np.asarray, truth.sample(jax.random.key(0), 2 * rows))
        grid = np.linspace(y.min() - 5, y.max() + 5, 2048, dtype=np.float32)
        cdf = np.asarray(truth.cdf(x, np.broadcast_to(grid, (len(x), len(grid)))))
        sources = [
            learned.Curves.from_draws([np.interp(rng.random(30), own, grid) for own in cdf]),
            learned.Curves.from_draws([np.interp(rng.random(300), own, grid) for own in cdf]),
            learned.Curves.from_quantiles(levels[9::10], [np.interp(levels[9::10], own, grid) for own in cdf]),
            learned.Curves.from_quantiles(levels, [np.interp(levels, own, grid) for own in cdf]),
        ]
        best = oracle(truth, x[rows:]).length.mean()
        found = [learned.predict(learned.fit(curves[:rows], y[:rows]), curves[rows:]) for curves in sources]
        covered = [conditional_coverage(truth, sets, x[rows:]).mean() for sets in found]
        lines.append(
            [name, *(f"{sets.length.mean() / best:.3f} ({own:.3f})" for sets, own in zip(found, covered, strict=True))]
        )
    return table(["Law", "30 draws", "300 draws", "9 quantiles", "99 quantiles"], lines)


def run(tiny):
    yield "any-score", any_score(400, 2, 1) if tiny else any_score(10**6, 100, 7)
    yield "any-score-first", first_calls([(400, 2)], 1) if tiny else first_calls([(1000, 10), (10**6, 100)], 5)
    yield "own-density", own_density([(400, 16)] if tiny else [(10**4, 256), (10**5, 64), (10**5, 256)], 3)
    yield "many-outputs", many_outputs(20, 9, 1) if tiny else many_outputs(256, 128, 5)
    yield "draws", from_draws(LAWS[:1], 60) if tiny else from_draws(LAWS, 4000)
