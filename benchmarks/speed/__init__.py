"""Time and memory beside the peers. Each function yields lines of one table."""

import copy
import itertools
import json
import os
import warnings
from functools import partial

import jax
import numpy as np
from matplotlib.figure import Figure

import cops_jax as cops
from benchmarks import peers, workloads
from benchmarks.harness import duration, in_new_process, peak_gigabytes, race, table
from benchmarks.workloads import BINS, H, all_sets, sample

HEADER = ["Work", "cops_jax", "First call", "Against", "Its time", "Ratio"]


def line(work, results, ours, other):
    times, first = results
    ratio = times[ours] / times[other]
    return [work, duration(times[ours]), duration(first[ours]), other, duration(times[other]), f"{ratio:.3g}"]


def wide(*arrays):
    return [array.astype(np.float64) for array in arrays]


def large_fits(n, rounds):
    x, y = sample(n)
    rng = np.random.default_rng(0)
    x64, y64 = wide(x, y)
    hard = {
        "90% of rows in one bin": (np.where(rng.random(n) < 0.9, np.float32(0.01), x), y),
        "y with 20 distinct values": (x, np.clip(np.round(1.5 * y), -10, 9)),
        "Cauchy y": (x, rng.standard_cauchy(n).astype(np.float32)),
    }
    contenders = {
        "the even case": partial(all_sets, x, y),
        "KDEpy": partial(peers.kdepy_level_sets, x64, y64, BINS, H),
        "crepes": lambda: peers.crepes_predict(peers.crepes_fit(x64, y64, BINS), workloads.middles(BINS)),
    }
    results = race(contenders | {name: partial(all_sets, *data) for name, data in hard.items()}, rounds)
    yield line(f"Fit and exact sets, n = {n:,}, {BINS} bins", results, "the even case", "KDEpy")
    yield line("The same", results, "the even case", "crepes")
    yield from (line(name, results, name, "the even case") for name in hard)


def replications(count, rounds):
    rng = np.random.default_rng(0)
    contenders = {
        "ours": partial(cops.sweep, workloads.replication, jax.random.key(0), count, progress=False),
        "NumPy on a grid": lambda: [peers.numpy_replication(rng, 1000, 100, 10, 0.3) for _ in range(count)],
    }
    times, first = race(contenders, rounds)
    results = {name: seconds / count for name, seconds in times.items()}, first
    yield line("One replication in a sweep: n = 1,000, 10 bins", results, *contenders)


def replications_on_all_cores(count, rounds):
    """JAX takes the number of CPU devices only at its start, so this race has a process of its own."""
    setup = (
        f"import json, jax; jax.config.update('jax_num_cpu_devices', {os.cpu_count()}); from benchmarks import speed"
    )
    found = json.loads(in_new_process(f"{setup}; print(json.dumps(next(speed.replications({count}, {rounds}))))")[0])
    yield ["The same, with a JAX device per core (NumPy uses one core)", *found[1:]]


def many_queries(n, rounds):
    x, y = sample(n)
    band = cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, BINS), H)
    fitted = peers.crepes_fit(*wide(x, y), BINS)
    (x64,) = wide(x)
    results = race(
        {"ours": partial(cops.predict, band, x), "crepes": partial(peers.crepes_predict, fitted, x64)}, rounds
    )
    yield line(f"{n:,} queries on that band, at an alpha asked before", results, "ours", "crepes")


def weighted_queries(n, queries, rounds):
    x, y = sample(n)
    new = np.random.default_rng(0).uniform(-1.5, 1.5, queries).astype(np.float32)

    def ours():
        band = cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, 10), H, weights=np.exp(x))
        return cops.predict(band, new, weights=np.exp(new))

    peer = partial(peers.weighted_crepes_intervals, *wide(x, y, np.exp(x), new, np.exp(new)), 10)
    results = race({"ours": ours, "crepes-weighted": peer}, rounds)
    yield line(
        f"Weighted fit, n = {n:,}, 10 bins, and {queries:,} differently weighted queries",
        results,
        "ours",
        "crepes-weighted",
    )


def tuning(n, rounds, side):
    x, y = sample(n)
    bins = [4, 8, 12, 16, 24, 32, 48, 64][:side]
    widths = np.geomspace(0.05, 0.8, side)

    def ours():
        tuned = cops.tune(jax.random.key(0), x, y, bins=bins, bandwidths=widths, partition="uniform")
        return cops.predict(tuned.band, workloads.middles(64))

    results = race({"ours": ours, "KDEpy": partial(peers.kdepy_search, *wide(x, y), bins, widths)}, rounds)
    yield line(f"Tuning, {side} by {side} grid, n = {n:,}", results, "ours", "KDEpy")


def smooth_scores(n, queries):
    x, y = sample(n)
    contenders = {score: partial(workloads.smooth_sets, x, y, x[:queries], score) for score in ("conditional", "joint")}
    peer = partial(peers.statsmodels_level_sets, *wide(x, y, x[:queries]), 0.3, 0.1, 100)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        results = race(contenders | {"statsmodels": peer}, 3)
    for score in contenders:
        yield line(f"{score.title()} score, n = {n:,}, {queries} sets", results, score, "statsmodels")


def tiny_bandwidths(n, rounds):
    cases = {}
    for rows in (n // 4, n):
        x, y = sample(rows)
        band = cops.fit(x, y, bandwidth=8 / rows)
        # The band itself would remember its set.
        cases[f"{rows:,} rows"] = lambda band=band: cops.predict(copy.copy(band), [0.0])
    yield line(f"One set at h = 8 / n, where most rows stand alone, n = {n:,}", race(cases, rounds), *list(cases)[::-1])


def scaling(sizes, rounds, picture):
    cases = {}
    names = ["cops_jax", "KDEpy", "crepes", "NumPy on a grid"]
    for n in sizes:
        x, y = sample(n)
        x64, y64 = wide(x, y)
        cases["cops_jax", n] = partial(all_sets, x, y)
        cases["KDEpy", n] = partial(peers.kdepy_level_sets, x64, y64, BINS, H)
        cases["crepes", n] = lambda a=x64, b=y64: peers.crepes_predict(
            peers.crepes_fit(a, b, BINS), workloads.middles(BINS)
        )
        if n <= 10**5:
            cases["NumPy on a grid", n] = partial(peers.numpy_grid_sets, x64, y64, BINS, H)
    times, _ = race(cases, rounds)

    figure = Figure(figsize=(6, 3.8), layout="constrained")
    ax = figure.subplots()
    for name in names:
        ax.loglog(*zip(*((n, times[name, n]) for n in sizes if (name, n) in times), strict=True), "o-", label=name)
    ax.set(xlabel="rows", ylabel="seconds", title=f"Fit and sets for {BINS} bins, on {jax.devices()[0].device_kind}")
    ax.legend()
    figure.savefig(picture, dpi=110)

    lines = [[f"{n:,}", *(duration(times[name, n]) if (name, n) in times else "" for name in names)] for n in sizes]
    growth = ["", *(f"{times['cops_jax', b] / times['cops_jax', a]:.1f}" for a, b in itertools.pairwise(sizes))]
    return table(["Rows", *names, "Our growth"], [[*a, b] for a, b in zip(lines, growth, strict=True)])


def memory(cases):
    lines = []
    for work, n, call in cases:
        peak = peak_gigabytes(f"from benchmarks.workloads import *\nx, y = sample({n})\njax.block_until_ready({call})")
        lines.append([f"{work}, n = {n:,}", f"{peak:.2f} GB"])
    return table(["Work", "Peak of the whole process"], lines)


def run(tiny, picture):
    n, rounds = (2000, 1) if tiny else (10**6, 11)
    with warnings.catch_warnings(action="ignore", category=cops.SmallBinWarning):
        lines = [
            *large_fits(n, rounds),
            *many_queries(n, rounds),
            *(weighted_queries(400, 50, 1) if tiny else weighted_queries(10**4, 10**5, 5)),
            *replications(2 if tiny else 256, rounds),
            *([] if tiny or jax.default_backend() != "cpu" else replications_on_all_cores(256, rounds)),
            *(tuning(400, 1, 2) if tiny else tuning(10**5, 7, 8)),
            *(smooth_scores(200, 5) if tiny else smooth_scores(5000, 200)),
            *([] if tiny else tiny_bandwidths(40_000, 3)),
        ]
        yield "speed", table(HEADER, lines)
        yield "scaling", scaling([n] if tiny else [10**4, 10**5, 10**6, 10**7], min(rounds, 7), picture)
    local = "Local score, 100 bins", "all_sets(x, y)"
    smooth = [
        (f"{s.title()} score, 1,000 sets", 10**5, f"smooth_sets(x, y, x[:1000], '{s}')")
        for s in ("conditional", "joint")
    ]
    yield "memory", memory([(local[0], n, local[1]), *([] if tiny else [(local[0], 10**7, local[1]), *smooth])])
