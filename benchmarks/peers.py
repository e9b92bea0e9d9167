"""What people would run in place of cops_jax. Each gets rows already labelled by bin, in float64."""

import numpy as np
from crepes import ConformalRegressor
from crepes_weighted import ConformalRegressor as WeightedRegressor
from KDEpy import FFTKDE
from statsmodels.nonparametric.kernel_density import KDEMultivariateConditional

ALPHA = 0.1


def equal_width(x, bins):
    return np.clip(((x + 1.5) * (bins / 3)).astype(np.int16), 0, bins - 1)


def by_bin(labels, y):
    """A radix sort, which is the quickest way in NumPy."""
    return np.split(y[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels))[:-1])


def kdepy_length(y, h):
    """A plug-in level set on KDEpy's default grid. It is approximate, and has no guarantee."""
    grid, density = FFTKDE(bw=h).fit(y).evaluate()
    level = np.quantile(np.interp(y, grid, density), ALPHA)
    return np.count_nonzero(density >= level) * (grid[1] - grid[0])


def kdepy_level_sets(x, y, bins, h):
    return [kdepy_length(part, h) for part in by_bin(equal_width(x, bins), y)]


def kdepy_search(x, y, candidates, widths):
    """Algorithm 3 with those level sets."""
    first, second = np.array_split(np.random.default_rng(0).permutation(len(y)), 2)
    results = []
    for bins in candidates:
        parts = by_bin(equal_width(x[first], bins), y[first])
        lengths = np.array([[kdepy_length(part, h) for h in widths] for part in parts])
        results.append((lengths.min(axis=1) @ [len(part) for part in parts], bins, lengths.argmin(axis=1)))
    _, bins, best = min(results, key=lambda result: result[0])
    return list(map(kdepy_length, by_bin(equal_width(x[second], bins), y[second]), widths[best]))


def numpy_grid_sets(x, y, bins, h):
    """The paper's ranks on a grid of 512 points, vectorised within each bin."""
    found = []
    for part in by_bin(equal_width(x, bins), y):
        grid = np.linspace(part.min() - 3 * h, part.max() + 3 * h, 512)
        scores = np.exp(-0.5 * ((part[:, None] - part) / h) ** 2).sum(axis=1) - 1
        terms = np.exp(-0.5 * ((grid[:, None] - part) / h) ** 2)
        beaten = (scores + terms <= terms.sum(axis=1, keepdims=True)).sum(axis=1)
        found.append((grid, (1 + beaten) / (len(part) + 1) >= ALPHA))
    return found


def numpy_replication(rng, n, queries, bins, h):
    x = rng.uniform(-1.5, 1.5, n + queries)
    branch = rng.choice([-2, 2], len(x)) * np.sqrt(np.maximum(x + 0.5, 0))
    y = (x - 1) ** 2 * (x + 1) + branch + np.sqrt(0.25 + np.abs(x)) * rng.normal(size=len(x))
    labels = equal_width(x[n:], bins)
    sets = numpy_grid_sets(x[:n], y[:n], bins, h)
    return sum((np.interp(y[n:][labels == b], *sets[b], left=0, right=0) > 0.5).sum() for b in range(bins)) / queries


def crepes_fit(x, y, bins):
    """Mondrian intervals around each bin's mean."""
    labels = equal_width(x, bins)
    means = np.bincount(labels, y) / np.bincount(labels)
    return ConformalRegressor().fit(y - means[labels], bins=labels), means


def crepes_predict(fitted, x):
    model, means = fitted
    labels = equal_width(x, len(means))
    return model.predict_int(means[labels], bins=labels, confidence=1 - ALPHA)


def weighted_crepes_intervals(x, y, weights, new, new_weights, bins):
    """Weighted intervals around each bin's mean. Its own Mondrian mode fails with weights, so each bin gets a model."""
    labels = equal_width(x, bins)
    asked = equal_width(new, bins)
    found = np.empty((len(new), 2))
    for b in range(bins):
        own = y[labels == b]
        here = asked == b
        model = WeightedRegressor().fit(own - own.mean(), likelihood_ratios=weights[labels == b])
        centres = np.full(here.sum(), own.mean())
        found[here] = model.predict(centres, likelihood_ratios=new_weights[here], confidence=1 - ALPHA)
    return found


def statsmodels_level_sets(x, y, queries, h, x_h, points):
    """The conditional density at the rows and on a grid, cut at a quantile. It is not augmented."""
    density = KDEMultivariateConditional(y, x, "c", "c", bw=[h, x_h])
    grid = np.linspace(y.min(), y.max(), points)
    return density.pdf(np.tile(grid, len(queries)), queries.repeat(points)) >= np.quantile(density.pdf(), ALPHA)
