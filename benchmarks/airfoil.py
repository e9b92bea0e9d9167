"""The airfoil experiment of Tibshirani, Barber, Candès and Ramdas, for docs/method/reproduction.md.

It needs the UCI Airfoil Self-Noise table as a CSV file with a header, five covariates and then y.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np

import cops_jax as cops
from benchmarks.harness import parse, publish, table

BANDWIDTH = 2.0


def trial(key, x, y):
    """Least squares on a quarter of the rows and ranks on another, for rows drawn from the rest with a tilt."""
    split_key, draw_key = jax.random.split(key)
    quarter = len(y) // 4
    weights = jnp.exp(x[:, 4] - x[:, 0] - (x[:, 4] - x[:, 0]).max())
    train, ranked, rest = jnp.split(jax.random.permutation(split_key, len(y)), [quarter, 2 * quarter])
    tilted = jax.random.choice(draw_key, rest, (len(rest) // 4,), p=weights[rest] / weights[rest].sum())

    design = jnp.column_stack([jnp.ones(len(y)), (x - x.mean(axis=0)[None]) / x.std(axis=0)[None]])
    residual = y - design @ jnp.linalg.lstsq(design[train], y[train])[0]
    plain, weighted = (
        cops.fit(x[ranked], residual[ranked], None, BANDWIDTH, weights=w) for w in (None, weights[ranked])
    )
    cases = {
        "No shift": (cops.predict(plain, x[rest]), rest),
        "Shift, no weights": (cops.predict(plain, x[tilted]), tilted),
        "Shift, with weights": (cops.predict(weighted, x[tilted], weights=weights[tilted]), tilted),
    }
    return {
        name: jnp.stack([sets.contains(residual[rows]).mean(), jnp.median(sets.length), jnp.isinf(sets.length).mean()])
        for name, (sets, rows) in cases.items()
    }


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.airfoil", description=__doc__)
    parser.add_argument("file", help="the table")
    options, _ = parse(parser, argv)
    data = np.loadtxt(options.file, delimiter=",", skiprows=1, dtype=np.float32)
    x = data[:, :5]
    y = data[:, 5]
    x[:, [0, 4]] = np.log(x[:, [0, 4]])
    trials = 2 if options.tiny else 5000
    results = cops.sweep(lambda key: trial(key, jnp.asarray(x), jnp.asarray(y)), jax.random.key(0), trials)
    lines = [
        [
            name,
            f"{covered.mean():.3f} ± {covered.std() / np.sqrt(trials):.4f}",
            f"{np.median(length):.1f}",
            f"{endless.mean():.1%}",
        ]
        for name, (covered, length, endless) in ((name, found.T) for name, found in results.items())
    ]
    publish([("airfoil", table(["Test rows", "Coverage", "Median length", "Unbounded"], lines))], options.write)


if __name__ == "__main__":
    main()
