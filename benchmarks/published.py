"""The default estimator's set length beside CLEAR's published widths. The tables come from a folder of your own."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import parse, publish, table
from benchmarks.tables import forecast, held_out, outcomes, over_splits, summary
from cops_jax.sklearn import COPSRegressor

# Mean widths at alpha = 0.05, from the result files of Azizi, Bodik, Heiss and Yu (arXiv 2507.08150).
CLEAR = {
    "concrete": 18.917,
    "insurance": 17_872,
    "airfoil": 6.8885,
    "kin8nm": 0.44728,
    "powerplant": 11.320,
    "sulfur": 0.099465,
    "ca_housing": 151_180,
}


def one_split(x, y, seed):
    test, rest = held_out(len(y), seed)
    model = COPSRegressor(alpha=0.05, random_state=seed).fit(x[rest], y[rest])
    return outcomes(model.predict_set(x[test]), y[test], *forecast(model, x[test]))


def compare(paths, tiny):
    found = {}
    for path in paths:
        values = pd.read_csv(path).to_numpy(float)
        splits = 1 if tiny else 10 if len(values) < 2000 else 4
        found[path.stem] = summary(over_splits(one_split, values[:, :-1], values[:, -1], splits))
    found = pd.DataFrame(found).T
    found["ratio"] = found["length"] / pd.Series(CLEAR)

    def figures(row):
        return [f"{row.pieces:.2f}", *(f"{row[name]:.3f}" for name in ("covered", "worst_centre", "worst_spread"))]

    lines = [
        [
            name,
            np.format_float_positional(row.length, 5, fractional=False, trim="-"),
            f"{CLEAR[name]:g}",
            f"{row.ratio:.3f}",
            *figures(row),
        ]
        for name, row in found.iterrows()
    ]
    lines.append(["**mean**", "", "", f"**{np.exp(np.log(found['ratio']).mean()):.3f}**", *figures(found.mean())])
    header = ["Table", "Length", "CLEAR", "Ratio", "Pieces", "Coverage", "Worst fifth by centre", "by spread"]
    return table(header, lines)


def main(argv=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.published", description=__doc__)
    parser.add_argument("folder", type=Path, help="holds concrete.csv and the others, with y as the last column")
    options, _ = parse(parser, argv)
    paths = [path for name in CLEAR if (path := options.folder / f"{name}.csv").exists()]
    if not paths:
        parser.error(f"{options.folder} holds none of {', '.join(f'{name}.csv' for name in CLEAR)}.")
    publish([("published", compare(paths, options.tiny))], options.write)


if __name__ == "__main__":
    main()
