"""Reproduce the paper's figures, and print the numbers of docs/method/reproduction.md."""

import argparse
import re

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import cops_jax as cops
from benchmarks.harness import ROOT, machine, parse, publish, table
from cops_jax import plot
from cops_jax.datasets import load_cars
from cops_jax.simulation import MODELS, conditional_coverage, linear_band, oracle, symmetric_difference

KEY = jax.random.key(0)
PAPER = MODELS["paper"]
BLUE = "#3b7dbf"
RED = "#c8452f"
GREEN = "#2e8b57"


def panels(rows, columns):
    figure = Figure(figsize=(5 * columns, 3.6 * rows), layout="constrained")
    return figure, np.ravel(figure.subplots(rows, columns))


def mean_and_error(values):
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(len(values)):.3f}"


def independent_gaussians(samples):
    model = MODELS["independent"]
    grid = np.linspace(-3, 3, 61)

    def fitted(key):
        x, y = model.sample(key, 1000)
        return cops.fit(x, y, bandwidth=0.5, score="joint", x_bandwidth=0.5), x, y

    def experiment(key):
        return conditional_coverage(model, cops.predict(fitted(key)[0], grid), grid)

    coverage = cops.sweep(experiment, KEY, samples)
    figure, (left, right) = panels(1, 2)
    plot.band(*fitted(KEY), ax=left).set(title="Joint set; dashed: the oracle band", aspect="equal")
    for end in (-1.645, 1.645):
        left.axhline(end, color=RED, linestyle="--")
    right.plot(grid, coverage.mean(axis=0), color=BLUE)
    right.axhline(0.9, color=RED, linestyle="--")
    right.set(xlabel="x", ylabel="coverage given x", title=f"Mean of {samples} samples")
    shown = [30, 40, 45, 50, 55]
    return figure, table(
        ["x", *(f"{grid[i]:g}" for i in shown)], [["Coverage", *(mean_and_error(coverage[:, i]) for i in shown)]]
    )


def synthetic(samples):
    grid = np.linspace(-1.5, 1.5, 201)[1::2]
    widths = np.geomspace(0.1, 2, 8)
    partitions = {"10 bins": cops.uniform_bins(-1.5, 1.5, 10), "Marginal": None}

    def fitted(key, name, h=0.4):
        x, y = PAPER.sample(key, 1000)
        return cops.fit(x, y, partitions[name], h, score="conditional", x_bandwidth=0.1), x, y

    def experiment(key, h):
        sets = {name: cops.predict(fitted(key, name, h)[0], grid) for name in partitions}
        return {name: (conditional_coverage(PAPER, found, grid), found.length) for name, found in sets.items()}

    def without_edges(key):
        found = cops.predict(fitted(key, "Marginal")[0], grid, neighbourhood=0.1, key=jax.random.fold_in(key, 1))
        return conditional_coverage(PAPER, found, grid), found.length

    def summary(name, coverage, length):
        bounded = np.ma.masked_invalid(length)
        by_x = coverage.mean(axis=0)
        shares = [f"{share:.3f}" for share in (by_x.min(), *by_x.reshape(10, -1).mean(axis=1))]
        return [name, mean_and_error(bounded.mean(axis=1)), f"{np.isinf(length).mean():.3%}", *shares]

    results = cops.sweep(experiment, KEY, samples, settings={"h": [0.4, *widths]})
    figure, (*tops, by_width, by_x) = panels(2, 2)
    lines = []
    for name, ax, color in zip(partitions, tops, (BLUE, RED), strict=True):
        coverage, length = results[name]
        plot.band(*fitted(KEY, name), color=color, ax=ax).set(title=name, ylim=(-8.5, 7))
        by_width.semilogx(widths, np.median(length[:, 1:].mean(axis=2), axis=0), "o-", color=color, label=name)
        by_x.plot(grid, coverage[:, 0].mean(axis=0), color=color, label=name)
        lines.append(summary(name, coverage[:, 0], length[:, 0]))
    coverage, length = cops.sweep(without_edges, KEY, samples)
    by_x.plot(grid, coverage.mean(axis=0), color=GREEN, label="Neighbourhoods")
    lines.append(summary("Neighbourhoods", coverage, length))
    by_x.legend()
    by_width.axhline(oracle(PAPER, grid).length.mean(), color="gray", linestyle="--", label="Oracle")
    by_width.set(xlabel="bandwidth in y", ylabel="length (median over samples)")
    by_width.legend()
    by_x.axhline(0.9, color="gray", linestyle="--")
    by_x.set(xlabel="x", ylabel="coverage given x")
    return figure, table(
        ["Band", "Length", "Unbounded", "Lowest coverage", "Coverage in tenth 1", *map(str, range(2, 11))], lines
    )


def cars():
    x, y = (load_cars()[name] for name in ("horsepower", "mpg"))
    band = cops.fit(x, y, cops.quantile_bins(x, 8), 1.4, score="conditional", x_bandwidth=14)
    figure, (left, right) = panels(1, 2)
    plot.band(band, x, y, ax=left).set(title="COPS", ylabel="mpg", xlabel="horsepower", ylim=(5, 55))
    grid = np.linspace(*left.get_xlim(), 400).clip(x.min() - 4, x.max() + 4)
    plot.sets(linear_band(x, y, grid, reciprocal=True), grid, color=RED, ax=right)
    right.scatter(x, y, s=10, color="#222222", alpha=0.6, linewidths=0)
    right.set(title="Linear model for 1 / mpg", xlabel="horsepower", xlim=left.get_xlim(), ylim=(5, 55))
    bins = np.asarray(band.partition.assign(x))
    lines = []
    for name, sets in (("COPS", cops.predict(band, x)), ("Linear", linear_band(x, y, x, reciprocal=True))):
        for measure, values in (("share inside", sets.contains(y)), ("median length", sets.length)):
            summarise = np.mean if measure == "share inside" else np.median
            lines.append([f"{name}: {measure}", *(f"{summarise(np.asarray(values)[bins == b]):.2f}" for b in range(8))])
    return figure, table(["Horsepower from", *(f"{x[bins == b].min():g}" for b in range(8))], lines)


def convergence(samples, sizes):
    grid = np.linspace(-1.5, 1.5, 1201)[1::2]
    best = oracle(PAPER, grid)
    lines = []
    for n in sizes:
        rate, h = cops.theorem_rates(n)
        partition = cops.uniform_bins(-1.5, 1.5, round(3 / rate))

        def experiment(key, n=n, partition=partition, h=h):
            distance = symmetric_difference(cops.predict(cops.fit(*PAPER.sample(key, n), partition, h), grid), best)
            return jnp.stack([distance.mean(), distance.max()])

        lines.append([n, partition.n_bins, h, rate, *cops.sweep(experiment, KEY, samples).mean(axis=0)])
    names = ["r_n", "Mean over x", "Largest over x"]
    curves = np.array(lines)[:, 3:]
    slopes = np.polyfit(np.log(sizes), np.log(curves), 1)[0]
    figure, (ax,) = panels(1, 1)
    for name, curve, slope, style in zip(names, curves.T, slopes, ("k--", "o-", "s-"), strict=True):
        ax.loglog(sizes, curve, style, label=f"{name}: slope {slope:.2f}")
    ax.set(xlabel="n", ylabel="distance to the oracle")
    ax.legend()
    rows = [[f"{n:,}", bins, *(f"{value:.3f}" for value in rest)] for n, bins, *rest in lines]
    return figure, table(["n", "Bins", "h", *names], [*rows, ["Fitted slope", "", "", *(f"{s:.3f}" for s in slopes)]])


def readme_picture():
    """Whatever the README's own code draws."""
    exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)), {})
    return pyplot.gcf()


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    options, folder = parse(parser, argv)
    publish([("paper-machine", machine())], options.write)
    sizes = [500, 1000] if options.tiny else [10**power for power in range(3, 8)]
    many, few = (2, 2) if options.tiny else (200, 10)
    for study, *arguments in [(independent_gaussians, many), (synthetic, many), (cars,), (convergence, few, sizes)]:
        figure, text = study(*arguments)
        figure.savefig(folder / f"{study.__name__}.png", dpi=100)
        publish([(study.__name__, text)], options.write)
    if not options.tiny:
        readme_picture().savefig(folder / "band.png")


if __name__ == "__main__":
    main()
