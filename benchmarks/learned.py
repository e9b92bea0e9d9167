"""Learned densities: the estimator's lengths on known laws, and groups that overlap."""

import jax
import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from mapie.conditional_conformal_prediction import ConditionalSplitConformalRegressor
from sklearn.linear_model import LinearRegression

from benchmarks.harness import table
from benchmarks.tables import ALPHA, as_sets, quietly
from cops_jax.simulation import MODELS, conditional_coverage, oracle
from cops_jax.sklearn import COPSRegressor

LAWS = ["regimes", "three_modes", "turning_skew", "line"]


def one_sample(name, rows, seed):
    truth = MODELS[name]
    x, y = map(np.asarray, truth.sample(jax.random.key(seed), rows + 1000))
    new = x[rows:]
    model = COPSRegressor(random_state=seed).fit(x[:rows], y[:rows])
    sets = model.predict_set(new)
    covered = np.asarray(conditional_coverage(truth, sets, new))
    trials = pd.DataFrame(model.candidates_).set_index("response")["length"]
    return {
        "Law": name,
        "Learned": model.density_ == "learned",
        "Length over the oracle's": sets.length.mean() / float(oracle(truth, new).length.mean()),
        "Pieces": sets.count.mean(),
        "Coverage": covered.mean(),
        "Its 5th percentile": np.quantile(covered, 0.05),
        "The kernel's shortest trial, likewise": trials.drop(
            ["learned", "connected", "augmented"], errors="ignore"
        ).min()
        / float(oracle(truth, new).length.mean()),
    }


def laws(names, rows, samples):
    jobs = (delayed(quietly)(one_sample, name, rows, seed) for name in names for seed in range(samples))
    means = pd.DataFrame(Parallel(-1)(jobs)).groupby("Law", sort=False).mean()
    lines = [
        [name, f"{row.iloc[0]:.0%}", *(f"{value:.3f}" for value in row.iloc[1:])] for name, row in means.iterrows()
    ]
    return table(["Law", *means.columns], lines)


def memberships_of(x):
    """Thirds of each of three columns: nine groups, of which a row is in three."""
    return np.column_stack([np.digitize(column, [-1 / 3, 1 / 3]) == third for column in x.T for third in range(3)])


def one_overlap(rows, queries, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (2 * rows + queries, 3))
    y = x[:, 0] + np.exp(0.6 * x[:, 0] + 0.4 * x[:, 1]) * rng.normal(size=len(x))
    line = LinearRegression().fit(x[:rows], y[:rows])
    given = x[rows:-queries], y[rows:-queries]
    new = x[-queries:]
    ours = COPSRegressor(line, ALPHA, seed, prefit=True).fit(*given, memberships=memberships_of(given[0]))
    peer = ConditionalSplitConformalRegressor(lambda x: memberships_of(x).astype(float), line, 1 - ALPHA)
    found = {
        "`memberships=`": ours.predict_set(new, memberships=memberships_of(new)),
        "MAPIE, conditional": as_sets(peer.conformalize(*given).predict_interval(new)[1][..., 0]),
    }
    groups = memberships_of(new)
    return pd.DataFrame(
        [
            [sets.length.mean(), *(sets.contains(y[-queries:]) @ (groups / groups.sum(axis=0)))]
            for sets in found.values()
        ],
        index=list(found),
    )


def overlapping_groups(rows, queries, samples):
    found = Parallel(-1)(delayed(quietly)(one_overlap, rows, queries, seed) for seed in range(samples))
    means = pd.concat(found).groupby(level=0, sort=False).mean()
    lines = [[name, f"{row[0]:.2f}", f"{row[1:].min():.3f}", f"{row[1:].max():.3f}"] for name, row in means.iterrows()]
    return table(["Method", "Length", "Lowest coverage of a group", "Highest"], lines)


def run(tiny):
    yield "laws", laws(LAWS[:1], 70, 1) if tiny else laws(LAWS, 4000, 3)
    yield "memberships", overlapping_groups(70, 20, 1) if tiny else overlapping_groups(2000, 400, 8)
