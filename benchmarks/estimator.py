"""The estimator's other modes beside their peers, and the time that a default fit takes."""

import numpy as np
import pandas as pd
from crepes import ConformalPredictiveSystem
from crepes.extras import DifficultyEstimator
from mapie.regression import CrossConformalRegressor
from sklearn.model_selection import KFold, cross_val_predict

from benchmarks.harness import duration, in_new_process, table
from benchmarks.speed.first_answer import TINY_JIT
from benchmarks.tables import ALPHA, as_sets, held_out, learner, load, over_splits, possible
from cops_jax.sklearn import COPSRegressor

LEVELS = np.array([5, 10, 25, 50, 75, 90, 95])


def cross_split(x, y, seed, rows=80):
    """Fit on a few rows, and test on all the others."""
    few, test = np.split(np.random.default_rng(seed).permutation(len(y)), [rows])
    found = {}
    for name, cv in (("`cv=5`", 5), ("One split", None)):
        ours = COPSRegressor(learner(rows), ALPHA, seed, cv=cv).fit(x[few], y[few])
        sets = ours.predict_set(x[test])
        found[name] = sets.length.mean(), sets.contains(y[test]).mean()
    peer = CrossConformalRegressor(learner(rows), 1 - ALPHA, method="plus", cv=5).fit_conformalize(x[few], y[few])
    sets = possible(as_sets(peer.predict_interval(x[test])[1][..., 0]), ours)
    found["MAPIE CV+"] = sets.length.mean(), sets.contains(y[test]).mean()
    return pd.DataFrame(found, index=["length", "coverage"]).T


def cross_conformal(names, splits):
    lines = []
    for name in names:
        means = over_splits(cross_split, *load(name), splits).groupby(level=0, sort=False).mean()
        lengths = means["length"] / means.loc["MAPIE CV+", "length"]
        lines.append(
            [name, *(f"{length:.2f} at {share:.3f}" for length, share in zip(lengths, means["coverage"], strict=True))]
        )
    return table(["Table", *means.index], lines)


def quantile_split(x, y, seed):
    """Against crepes' normalised predictive system, on the same rows and with the same learner."""
    test, rest = held_out(len(y), seed)
    ours = COPSRegressor(learner(len(rest) * 3 // 4), ALPHA, seed).fit(x[rest], y[rest])
    train = rest[~ours.ranked_]
    ranked = rest[ours.ranked_]
    base = learner(len(train))
    errors = y[train] - cross_val_predict(base, x[train], y[train], cv=KFold(5, shuffle=True, random_state=0))
    difficulty = DifficultyEstimator().fit(X=x[train], residuals=errors, k=25, scaler=True, beta=0.1)
    base.fit(x[train], y[train])
    peer = ConformalPredictiveSystem().fit(y[ranked] - base.predict(x[ranked]), sigmas=difficulty.apply(x[ranked]))
    sides = {"lower_percentiles": list(LEVELS[LEVELS < 50]), "higher_percentiles": list(LEVELS[LEVELS >= 50])}
    found = {
        "ours": ours.predict_quantiles(x[test], LEVELS / 100),
        "crepes": peer.predict_percentiles(base.predict(x[test]), sigmas=difficulty.apply(x[test]), **sides),
    }

    def scores(quantiles):
        error = y[test, None] - quantiles
        return [np.mean(error * (LEVELS / 100 - (error < 0))), *np.mean(error <= 0, axis=0)]

    return pd.DataFrame({name: scores(quantiles) for name, quantiles in found.items()}, index=["loss", *LEVELS]).T


def quantiles(names, splits):
    lines = []
    for name in names:
        means = over_splits(quantile_split, *load(name), splits).groupby(level=0).mean()
        ours = means.loc["ours"]
        peer = means.loc["crepes"]
        shares = [f"{ours[level]:.3f} / {peer[level]:.3f}" for level in (5, 50, 95)]
        lines.append([name, f"{ours['loss'] / peer['loss']:.3f}", *shares])
    return table(["Table", "Pinball loss over crepes'", "Below 0.05", "Below 0.5", "Below 0.95"], lines)


FIRST_FIT = """
import time
import numpy as np
from cops_jax.sklearn import COPSRegressor
rng = np.random.default_rng(0)
x = rng.normal(size=({rows}, 20))
y = np.sin(2 * x[:, 0]) * x[:, 1] + x[:, 2] + 0.3 * (1 + np.abs(x[:, 3])) * rng.normal(size=len(x))
started = time.perf_counter()
COPSRegressor().fit(x, y)
print(time.perf_counter() - started)
"""


def fit_times(sizes):
    lines = []
    for rows in sizes:
        floor = np.median([in_new_process(TINY_JIT)[1] for _ in range(3)])
        seconds = float(in_new_process(FIRST_FIT.format(rows=rows))[0])
        lines.append([f"{rows:,}", duration(seconds), f"{seconds / floor:.1f}"])
    return table(["Rows", "Time", "Over JAX's start and a tiny `jit`"], lines)


def run(tiny):
    yield "fit-time", fit_times([50] if tiny else [2000, 20_000, 200_000])
    yield (
        "cross-conformal",
        cross_conformal(*((["mcycle"], 1) if tiny else (["Auto", "engel", "concrete", "faithful"], 10))),
    )
    yield "quantiles", quantiles(*((["mcycle"], 1) if tiny else (["Auto", "concrete", "Sacramento", "MelTemp"], 8)))
