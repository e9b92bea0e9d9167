"""The work that is timed. It imports no peer, so that its memory can be measured alone."""

import jax
import numpy as np

import cops_jax as cops
from cops_jax import learned
from cops_jax.simulation import MODELS

H = 0.2
BINS = 100


def sample(n):
    return tuple(map(np.asarray, MODELS["paper"].sample(jax.random.key(0), n)))


def middles(bins):
    return np.linspace(-1.5, 1.5, 2 * bins + 1, dtype=np.float32)[1::2]


def all_sets(x, y, bins=BINS):
    """Fit, and the exact set of every bin, by the plain public calls."""
    return cops.predict(cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, bins), H), middles(bins))


def smooth_sets(x, y, queries, score):
    return cops.predict(cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, 10), 0.3, score=score, x_bandwidth=0.1), queries)


def replication(key):
    x, y = MODELS["paper"].sample(key, 1100)
    band = cops.fit(x[:1000], y[:1000], cops.uniform_bins(-1.5, 1.5, 10), 0.3)
    return cops.predict(band, x[1000:]).contains(y[1000:]).mean()


def curves(rows, nodes):
    """Rows of the paper's model, with their true densities."""
    x, y = sample(rows)
    return x, y, jax.block_until_ready(true_curves(x, nodes))


def true_curves(x, nodes):
    grid = np.linspace(-10, 10, nodes, dtype=np.float32)
    return learned.Curves(grid, MODELS["paper"].density(x, jax.numpy.broadcast_to(grid, (len(x), nodes))))


def learned_sets(x, y, density):
    return learned.predict(learned.fit(density, y, x, cops.uniform_bins(-1.5, 1.5, 10)), density, x)
