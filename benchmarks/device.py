"""Check the library on the default device, and time it there beside the same machine's CPU.

It needs no extra and no install: run it in a checkout. It fails if a set is not exact. A job that would start after
six minutes is left out, so that the whole ends within eight.
"""

import argparse
import functools
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import cops_jax as cops
from benchmarks import workloads
from benchmarks.harness import duration, machine, parse, publish, race, table
from benchmarks.workloads import COUNTED
from cops_jax._core import literal
from cops_jax._host.devices import float64, host_device, host_float64

LAST_START = 360  # seconds
ALPHA = 0.1
H = 0.25
X_H = 0.5
QUERIES = np.array([-0.5, 0.5])  # one in each bin
SLACK = {"float32": 1e-4, "float64": 1e-9}  # as docs/method/numerics.md allows

LAWS = {
    "two modes": lambda rng, n: rng.normal(size=n) + rng.choice([-4, 4], n),
    "Cauchy": lambda rng, n: rng.standard_cauchy(n),
    "rounded": lambda rng, n: rng.normal(size=n).round(1),
    "half zeros": lambda rng, n: np.where(rng.random(n) < 0.5, 0, rng.lognormal(size=n)),
}
# The score, the precision, whether rows have weights, and how many rows there are.
CHECKS = [
    ("local", "float32", False, 400),
    ("local", "float64", False, 400),
    ("local", "float32", True, 400),
    ("conditional", "float32", False, 400),
    ("joint", "float32", False, 400),
]


@functools.partial(jax.jit, static_argnames="score")
def literal_p_values(sample, candidates, slack, score):
    h = jnp.full(2, H)
    conformity = literal.local(h) if score == "local" else getattr(literal, score)(h, jnp.full(1, X_H))
    return jax.lax.map(lambda one: literal.p_value(conformity, sample, one, slack), candidates, batch_size=16)


def as_points(x, y, weighted):
    x = x.astype(float)
    return literal.Points(x[:, None], y.astype(float), (x >= 0).astype(int), np.exp(x * weighted))


def probes(y, ends):
    """Candidates that a set is likely to get wrong: those beside its ends, some rows, and a grid."""
    ends = ends[np.isfinite(ends)]
    beside = [np.nextafter(ends, np.array(side, ends.dtype)) for side in (-np.inf, np.inf)]
    inward = [ends + side * 0.011 * H for side in (-1, 1)]
    grid = np.linspace(*np.quantile(y, [0.01, 0.99]) + np.array([-1, 1]), 64)
    return np.resize(np.concatenate([*beside, *inward, grid, y]), 256).astype(y.dtype)


def check(score, dtype, weighted, rows, law, rng):
    """How many candidates were tried, how many members a set lost, and how many others it holds beyond rounding."""
    x = rng.uniform(-1, 1, rows).astype(dtype)
    y = law(rng, rows).astype(dtype)
    with float64(dtype == "float64"):
        x_h = None if score == "local" else X_H
        band = cops.fit(x, y, cops.edge_bins([0.0]), H, "gaussian", score, x_h, weights=np.exp(x) if weighted else None)
        sets = cops.predict(band, QUERIES, ALPHA, max_intervals=32, weights=np.exp(QUERIES) if weighted else None)
    tally = np.zeros(3, int)
    for query, lower, upper in zip(QUERIES, *jax.device_get((sets.lower, sets.upper)), strict=True):
        candidates = probes(y, np.append(lower, upper))
        with host_float64():
            points = as_points(x, y, weighted), as_points(np.full(len(candidates), query), candidates, weighted)
            least, most = (np.asarray(literal_p_values(*points, slack, score)) for slack in (-1e-13, SLACK[dtype]))
        depth = np.minimum(candidates[:, None] - lower, upper - candidates[:, None]).max(axis=1)
        lost = (least >= ALPHA) & (depth < 0)
        surplus = (most < ALPHA * (1 - 1e-4 * weighted)) & (depth > 0.01 * H)
        tally += len(candidates), lost.sum(), surplus.sum()
    return tally


def exactness(tiny):
    """The table, and whether every set was exact."""
    rng = np.random.default_rng(0)
    checks = [("local", "float32", False, 100)] if tiny else CHECKS
    if jax.default_backend() == "tpu":
        checks = [own for own in checks if "float64" not in own]
    tallies = [sum(check(*own, law, rng) for law in LAWS.values()) for own in checks]
    lines = [
        [f"{score.capitalize()}{', weighted' * weighted}", dtype, *(f"{count:,}" for count in tally)]
        for (score, dtype, weighted, _), tally in zip(checks, tallies, strict=True)
    ]
    header = ["Score", "Precision", "Candidates", "Members lost", "Others kept"]
    return table(header, lines), not np.any(np.array(tallies)[:, 1:])


def jitted(rows, work, device):
    """A call of the job under one `jit`, with its data on the device already."""
    return functools.partial(jax.jit(lambda x, y: work(x, y)), *jax.device_put(workloads.sample(rows), device))


def plain(rows, bins, _device):
    return functools.partial(workloads.all_sets, *workloads.sample(rows), bins)


def swept(replications, device):
    key = jax.random.key(0)
    return functools.partial(cops.sweep, workloads.replication, key, replications, devices=[device], progress=False)


def timings(tiny, started):
    jobs = {
        "A sweep of 4,096 replications, of 1,000 rows each": functools.partial(swept, 8 if tiny else 4096),
        "Plain calls on NumPy arrays, 1,000 rows": functools.partial(plain, 1000, 10),
        "Plain calls on NumPy arrays, 10^6 rows": functools.partial(plain, 10**6, 100),
    }
    jobs |= {name: functools.partial(jitted, *job) for name, job in COUNTED.items()}
    devices = dict.fromkeys([jax.local_devices()[0], host_device()])
    lines = []
    for name, prepare in list(jobs.items())[: 2 if tiny else None]:
        lines.append([name])
        for device in devices:
            if time.monotonic() - started > LAST_START:
                lines[-1] += ["not timed"] * 2
                continue
            with jax.default_device(device):
                times, first = race({name: prepare(device)}, 3)
            lines[-1] += [duration(times[name]), duration(first[name])]
    header = [title for device in devices for title in (device.platform.upper(), "First call")]
    return table(["Job", *header], lines)


def main(argv=None):
    started = time.monotonic()
    options, _ = parse(argparse.ArgumentParser(prog="python -m benchmarks.device", description=__doc__), argv)
    checked, is_exact = exactness(options.tiny)
    publish([("device", machine()), ("device-exactness", checked)], options.write and is_exact)
    if not is_exact:
        sys.exit("Some sets are not exact on this device. Please report the lines above.")
    publish([("device-times", timings(options.tiny, started))], options.write)


if __name__ == "__main__":
    main()
