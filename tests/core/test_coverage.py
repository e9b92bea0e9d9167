"""The guarantee itself, by seeded simulation. Bounds are four standard errors wide."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax import diagnostics
from tests.support import reference
from tests.support.checks import SHAPES, slow_but

SIZES = np.array([9, 10, 14, 19, 60])
ALPHA = 0.1
REPLICATIONS = 3000
LABELS = np.repeat(np.arange(len(SIZES)), SIZES)


@jax.jit
def replicate(y, new, keys):
    def once(y, new, key):
        band = cops.fit(LABELS, y, cops.label_bins(len(SIZES)), 0.4)
        bins = jnp.arange(len(SIZES))
        sets = cops.predict(band, bins, ALPHA, max_intervals=32)
        return sets.contains(new), cops.p_values(band, bins, new, key)

    return jax.lax.map(lambda row: once(*row), (y, new, keys), batch_size=10)


@pytest.mark.parametrize("shape", slow_but("normal", ["normal", "bimodal", "cauchy", "ratings", "zero_inflated"]))
def test_every_bin_covers(shape, rng):
    y, new = (SHAPES[shape](rng, REPLICATIONS * n).reshape(-1, n) for n in (len(LABELS), len(SIZES)))
    covered, smoothed = map(np.asarray, replicate(y, new, jax.random.split(jax.random.key(0), REPLICATIONS)))
    promised = 1 - np.array([reference.rank(ALPHA, m) for m in SIZES]) / (SIZES + 1)
    error = 4 * np.sqrt(promised * (1 - promised) / REPLICATIONS)
    assert (covered.mean(axis=0) >= promised - error).all()
    if shape in ("normal", "bimodal"):
        assert (covered.mean(axis=0) <= promised + error).all()
    if shape == "cauchy":
        # In the smallest bins the k-th score underflows, and the set may be wider than exact.
        assert covered[:, -1].mean() <= promised[-1] + error[-1]
    if shape in ("normal", "ratings"):
        assert diagnostics.uniformity(smoothed).p_value > 1e-4
    for level in (0.02, 0.1, 0.5):
        assert (smoothed <= level).mean() <= level + 4 * np.sqrt(level * (1 - level) / smoothed.size)
