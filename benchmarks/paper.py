"""Reproduce the paper's figures, and print the numbers of docs/method/reproduction.md."""

import argparse
import contextlib
import re
import tempfile

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

import cops_jax as cops
from benchmarks.harness import ROOT, machine, parse, publish, table
from cops_jax import plot
from cops_jax.datasets import load_cars
from cops_jax.plot._drawing import add_legend, dots
from cops_jax.simulation import MODELS, conditional_coverage, linear_band, oracle, symmetric_difference

KEY = jax.random.key(0)
PAPER = MODELS["paper"]
BLUE = "#3b7dbf"
RED = "#c8452f"
ORANGE = "#d98a1f"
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
    plot.band(*fitted(KEY), ax=left).set(title="Joint set; dashed: the oracle band", aspect="equal", xlim=(-5, 5))
    for end in (-1.645, 1.645):
        left.axhline(end, color=RED, linestyle="--")
    right.plot(grid, coverage.mean(axis=0), color=BLUE, label="joint set")
    right.axhline(0.9, color=RED, linestyle="--", label="90%")
    right.legend()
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
    for name, ax, color in zip(partitions, tops, (BLUE, ORANGE), strict=True):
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
    plot.sets(linear_band(x, y, grid, reciprocal=True), grid, label="90% band", color=GREEN, ax=right)
    dots(right, x, y, ~np.asarray(linear_band(x, y, x, reciprocal=True).contains(y)))
    add_legend(right)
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


def run_page(path):
    """The variables that a page's own code leaves. Its files go to a folder that is then removed."""
    variables = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("\n".join(re.findall(r"```python\n(.*?)```", (ROOT / path).read_text(), re.DOTALL)), variables)
    return variables


def readme_picture():
    """The README's band, beside the shortest interval that holds 90% of the rows in each of its bins."""
    band, x, y = map(run_page("README.md").get, ("band", "x", "y"))
    bins = np.asarray(band.partition.assign(x))
    ends = np.zeros((band.partition.n_bins, 2))
    for number in np.unique(bins):
        ordered = np.sort(y[bins == number])
        windows = np.lib.stride_tricks.sliding_window_view(ordered, int(0.9 * len(ordered)))[:, [0, -1]]
        ends[number] = windows[np.ptp(windows, axis=1).argmin()]
    intervals = cops.Sets(ends[bins, 0], ends[bins, 1], np.zeros(len(x), bool))
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    plot.sets(intervals, x, label="90% interval", ax=left)
    dots(left, x, y, ~intervals.contains(y))
    add_legend(left)
    left.set(title=f"The shortest interval: mean length {intervals.length.mean():.1f}", xlabel="x", ylabel="y")
    plot.band(band, x, y, ax=right)
    right.set(title=f"cops_jax: mean length {cops.predict(band, x).length.mean():.1f}", ylabel="", xlim=left.get_xlim())
    return figure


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
        readme_picture().savefig(folder / "band.png", dpi=110)
        run_page("docs/tutorials/your-table.md")
        pyplot.savefig(folder / "your_table.png")


if __name__ == "__main__":
    main()
