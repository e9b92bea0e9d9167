"""Conformal boxes, ellipsoids and forest densities. Each gives, for the test rows, who is covered and the size."""

import math
from typing import NamedTuple

import jax
import numpy as np
from scipy.spatial import KDTree
from scipy.special import logsumexp
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import KFold
from sklearn.multioutput import MultiOutputRegressor

from benchmarks.tables import ALPHA, learner
from cops_jax.learned import Mixtures, Regions

NEIGHBOURS = 200


class Split(NamedTuple):
    train: np.ndarray
    ranked: np.ndarray
    test: np.ndarray


class Shared(NamedTuple):
    """What all peers start from, for every row. Neighbours are training rows, given by their place among those."""

    y: np.ndarray
    split: Split
    residuals: np.ndarray  # from boosted trees, and out of fold for the training rows
    spread: np.ndarray  # of each output
    by_forest: np.ndarray  # [n, neighbours]
    by_distance: np.ndarray

    @classmethod
    def of(cls, x, y, split, seed):
        train = split.train
        others = np.append(split.ranked, split.test)
        residuals = y.copy()
        for seen, unseen in KFold(5).split(train):
            model = MultiOutputRegressor(learner(len(seen))).fit(x[train[seen]], y[train[seen]])
            residuals[train[unseen]] -= model.predict(x[train[unseen]])
            residuals[others] -= model.predict(x[others]) / 5
        by_forest = forest_neighbours(x, train, residuals[train], seed)
        scaled = x / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
        by_distance = KDTree(scaled[train]).query(scaled, min(NEIGHBOURS, len(train) // 2))[1]
        sizes = np.abs(residuals[train])
        return cls(y, split, residuals, sizes[by_forest].mean(axis=1) + sizes.mean(axis=0) / 50, by_forest, by_distance)


def forest_neighbours(x, train, residuals, seed):
    """One random training row from each row's leaf in each tree. The trees split on the residuals' ranks."""
    ranks = residuals.argsort(axis=0).argsort(axis=0) / len(train)
    forest = ExtraTreesRegressor(NEIGHBOURS, min_samples_leaf=15, random_state=seed)
    leaves = forest.fit(x[train], np.hstack([ranks, np.abs(2 * ranks - 1)])).apply(x)
    rng = np.random.default_rng(seed)
    drawn = []
    for asked in leaves.T:
        order = np.argsort(asked[train])
        first, stop = (np.searchsorted(asked[train][order], asked, side) for side in ("left", "right"))
        drawn.append(order[rng.integers(first, stop)])
    return np.column_stack(drawn)


def threshold(scores, level=1 - ALPHA):
    return np.sort(np.append(scores, np.inf))[math.ceil(level * (len(scores) + 1) - 1e-9) - 1]


def boxes_and_ellipsoids(shared):
    """Several set-ups of each. The table takes the best one after the fact, which favours the peer."""
    train, ranked, test = shared.split
    outputs = shared.y.shape[1]
    sizes = np.abs(shared.residuals) / shared.spread
    usual = np.quantile(sizes[train], 1 - ALPHA / outputs, axis=0)
    each_alone = np.array([threshold(column, 1 - ALPHA / outputs) for column in sizes[ranked].T])
    for name, half in (("Bonferroni", each_alone), ("joint", usual * threshold((sizes[ranked] / usual).max(axis=1)))):
        yield f"box/{name}", ((sizes[test] <= half).all(axis=1), 2 * np.exp(np.log(half * shared.spread[test]).mean(1)))

    unit_ball = math.sqrt(math.pi) / math.gamma(outputs / 2 + 1) ** (1 / outputs)
    asked = np.append(ranked, test)
    for name, covariance in covariances(shared, asked):
        root = np.linalg.cholesky(covariance)
        distance = np.linalg.norm(np.linalg.solve(root, shared.residuals[asked, :, None])[..., 0], axis=1)
        radius = threshold(distance[: len(ranked)])
        unit = np.exp(np.log(np.diagonal(root, axis1=1, axis2=2)).mean(axis=1))
        yield name, (distance[len(ranked) :] <= radius, unit_ball * radius * unit[len(ranked) :])


def covariances(shared, asked):
    """[rows, d, d] One for all rows, that scaled by the spread, and those of each row's neighbours."""
    unscaled = np.ones_like(shared.spread)
    kinds = {
        "ellipsoid": (unscaled, None),
        "scaled ellipsoid": (shared.spread, None),
        "forest ellipsoid": (shared.spread, shared.by_forest),
        "neighbours' ellipsoid": (unscaled, shared.by_distance),
    }
    for name, (scale, neighbours) in kinds.items():
        u = (shared.residuals / scale)[shared.split.train]
        for _ in range(5):  # Outliers are pulled in to the 90th percentile of the distance.
            distance = np.sqrt((u @ np.linalg.inv(u.T @ u) * u).sum(axis=1))
            u = u / np.maximum(distance / np.quantile(distance, 0.9), 1)[:, None]
        overall = u.T @ u / len(u)
        stretch = scale[asked, :, None] * scale[asked, None, :]
        if neighbours is None:
            yield name, stretch * overall
            continue
        near = u[neighbours[asked]]
        local = near.swapaxes(1, 2) @ near / near.shape[1]
        for pull in (0.05, 0.3, 0.7):
            yield f"{name}/{pull}", stretch * ((1 - pull) * local + pull * overall)


def forest_densities(shared, measured):
    """A kernel density of the neighbours' y, cut at one level, for several bandwidths. Only some sizes are measured."""
    train, ranked, test = shared.split
    outputs = shared.y.shape[1]
    root = np.linalg.cholesky(np.cov(shared.y[train].T))
    z = np.linalg.solve(root, shared.y.T).T
    squares = ((z[train][shared.by_forest] - z[:, None]) ** 2).sum(axis=2)
    some = test[:measured]
    means = shared.y[train][shared.by_forest[some]]
    bounds = np.broadcast_to([[-np.inf], [np.inf]], (len(some), 2, outputs))
    for h in (0.05, 0.1, 0.2, 0.4, 0.8):
        log_scale = outputs * math.log(h * math.sqrt(2 * math.pi)) + np.log(np.diag(root)).sum()
        log_density = logsumexp(-squares / (2 * h**2), b=1 / NEIGHBOURS, axis=1) - log_scale
        level = -threshold(-log_density[ranked])
        density = Mixtures(np.ones(NEIGHBOURS), means, np.broadcast_to(h * root, (NEIGHBOURS, outputs, outputs)))
        volume, _ = Regions(density, np.full(len(some), level), bounds).volume(jax.random.key(0), 128)
        yield f"density/{h}", (log_density[test] >= level, volume ** (1 / outputs))
