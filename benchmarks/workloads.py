"""The work that is timed. It imports no peer, so that its memory can be measured alone."""

import jax
import numpy as np

import cops_jax as cops
from cops_jax import learned, online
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


def fitted(x, y, bins, **options):
    return cops.fit(x, y, cops.uniform_bins(-1.5, 1.5, bins), 0.2, **options)


def sets(bins, queries, **options):
    return lambda x, y: cops.predict(fitted(x, y, bins, **options), np.linspace(-1.49, 1.49, queries))


def tuned(x, y):
    bins = [4, 6, 9, 13, 20, 29, 43, 64]
    return cops.tune(jax.random.key(0), x, y, bins=bins, bandwidths=np.geomspace(0.05, 0.8, 8))


SMOOTH = {"score": "conditional", "x_bandwidth": 0.1}


def weighted(x, y):
    return cops.predict(fitted(x, y, 10, weights=jax.numpy.exp(x)), x, weights=jax.numpy.exp(x))


def without_edges(x, y):
    return cops.predict(fitted(x, y, 1, **SMOOTH), x[:1000], neighbourhood=0.1, key=jax.random.key(0))


def from_curves(x, y):
    return learned_sets(x, y, true_curves(x, 256))


def from_mixtures(x, y):
    """Eight components in four outputs, whose means and roots follow x."""
    angles = x[:, None, None] + np.arange(32, dtype=np.float32).reshape(1, 8, 4)
    roots = np.eye(4, dtype=np.float32)[None, None] + jax.numpy.sin(angles)[..., None] / 10
    density = learned.Mixtures(np.ones(8, np.float32), jax.numpy.cos(angles), roots, df=8.0)
    outputs = jax.numpy.stack([y, x * y, -y, x], axis=1)
    regions = learned.predict(learned.fit(density, outputs, x, cops.uniform_bins(-1.5, 1.5, 10)), density, x)
    return regions.contains(outputs), regions.box, regions[:1000].volume(jax.random.key(0))


def from_training(x, y):
    """Train on three quarters of a table of 20 columns, and rank and predict the rest."""
    table = jax.numpy.sin(x[:, None] * np.arange(1, 21, dtype=np.float32)[None])
    cut = len(y) * 3 // 4
    density = learned.train(jax.random.key(0), table[:cut], y[:cut]).density(table[cut:])
    return learned.predict(learned.fit(density, y[cut:]), density)


def many_series(x, y):
    def backtest(x, y):
        return online.backtest(x, y, x, cops.uniform_bins(-1.5, 1.5, 4))

    return jax.vmap(backtest)(x.reshape(1000, -1), y.reshape(1000, -1))


# The jobs that are counted, built and timed for an accelerator: each a number of rows, and a function of x and y.
COUNTED = {
    "Local score, 1,000 rows": (1000, sets(10, 100)),
    "Local score, 10^6 rows": (10**6, sets(100, 100)),
    "Conditional score, 20,000 rows, 1,000 sets": (20_000, sets(10, 1000, **SMOOTH)),
    "Tuning, 8 by 8, 10,000 rows": (10_000, tuned),
    "Learned curves, 10^5 rows and sets, 256 nodes": (10**5, from_curves),
    "Learned mixtures, 10^5 rows, regions and boxes, 1,000 volumes": (10**5, from_mixtures),
    "`learned.train` and its sets, 4,000 rows of 20 columns": (4000, from_training),
    "A backtest of 1,000 series, of 100 steps each": (10**5, many_series),
}
BUILT = COUNTED | {
    "Local p-values, 10^6 rows and pairs": (10**6, lambda x, y: cops.p_values(fitted(x, y, 100), x, y)),
    "Weighted local score, 10^5 rows and sets": (10**5, weighted),
    "Neighbourhoods, 20,000 rows, 1,000 sets": (20_000, without_edges),
    "Conditional score, 10^6 rows, 100 sets": (10**6, sets(10, 100, **SMOOTH)),
    "Joint score, 20,000 rows, 1,000 sets": (20_000, sets(10, 1000, **SMOOTH | {"score": "joint"})),
}
