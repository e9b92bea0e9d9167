"""The core inside a user's jit and vmap, and on accelerators as far as lowering shows."""

import os
import re
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax import simulation
from tests.support.checks import compiles


def pipeline(x, y, h, alpha, n):
    mask = jnp.arange(len(y)) < n
    band = cops.fit(x, y, cops.quantile_bins(x, 2, mask=mask), h, mask=mask)
    return cops.predict(band, x[:4], alpha).lower


@pytest.mark.slow
def test_vmap_over_data_and_settings_matches_plain_calls_on_the_unmasked_rows(rng, one_level):
    x, y = rng.normal(size=(2, 3, 80)).astype("float32")
    y[0, 60:] = np.nan
    y[2, 5] = 500  # This lane alone underflows.
    h = np.array([0.3, 0.6, 0.4])
    alpha = np.array([0.1, 0.3, 0.04])
    n = np.array([60, 60, 60])
    batched = jax.jit(jax.vmap(chex.assert_max_traces(pipeline, n=1)))
    batched(y, x, h[::-1], alpha[::-1], n - 5)
    found = batched(x, y, h, alpha, n)

    for i, lower in enumerate(np.asarray(found)):
        with compiles() as compiled:
            band = cops.fit(x[i, :60], y[i, :60], cops.quantile_bins(x[i, :60], 2), h[i])
            np.testing.assert_allclose(lower, cops.predict(band, x[i, :4], alpha[i]).lower, atol=0.01 * h[i])
        assert i != 1 or not compiled  # The last one may compile the branch for underflow.


def everything(score):
    def run(key, x, y):
        band = cops.fit(x, y, cops.quantile_bins(x, 4), score=score)
        tuned = cops.tune(key, x, y, bins=[2, 3], score=score, refine=score == "conditional").band
        sets = cops.predict(band, x[:9], jnp.array([0.1, 0.2]))
        best = simulation.oracle(simulation.MODELS["paper"], x[:9])
        p = cops.p_values(tuned, x[:9], y[:9], key), cops.p_value_grid(band, x[:9], y[:5])
        others = [cops.uniform_bins(x.min(), x.max(), 3), cops.edge_bins(y[:2]), cops.label_bins(2)]
        if score == "local":  # Other kernels have no lattice.
            p += (cops.predict(cops.fit(x, y, cops.quantile_bins(x, 4), kernel="gaussian4"), x[:9]),)
        return p, simulation.symmetric_difference(sets, best), [partition.assign(x) for partition in others]

    return jax.jit(run)


def assert_it_lowers_for_accelerators(score, rows):
    data = jax.ShapeDtypeStruct((rows,), "float32")
    traced = everything(score).trace(jax.random.key(0), data, data)
    for platform in ("cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert "callback" not in text
        assert not re.search(r"[x<]f64>", text)
        products = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
        assert products
        assert all("HIGHEST, HIGHEST" in product for product in products)


@pytest.mark.slow
def test_sharded_arrays_give_the_same_sets():
    settings = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-m", "tests.support.sharded_worker"], env=settings, check=True, timeout=300)


WITH_SHAPE_CHECKS = """
import jax, jaxtyping, beartype, numpy as np

def functions_only(function):
    return function if function.__name__ == "__init__" else beartype.beartype(function)

layers = [f"cops_jax._base.{name}" for name in ("packed", "programs", "segments", "sorting", "tiles", "transfers")]
layers.append("cops_jax._core")
with jaxtyping.install_import_hook(layers, "__main__.functions_only"):
    from cops_jax._base import sizes
    from tests.core.test_transforms import assert_it_lowers_for_accelerators

for score, rows in [("local", 200_000), ("joint", 300), ("conditional", 300)]:
    assert_it_lowers_for_accelerators(score, rows)
try:
    jax.eval_shape(lambda rows: sizes(rows, 2, rows[1:]), np.zeros(5, "int32"))
except jaxtyping.TypeCheckError:
    print("checked")
"""


@pytest.mark.slow
def test_it_lowers_for_accelerators_and_the_shapes_in_signatures_hold():
    """Both take the same long trace. The checks of shapes must be set up before the first import."""
    command = [sys.executable, "-B", "-c", WITH_SHAPE_CHECKS]
    settings = os.environ | {"COPS_JAX_PLAN": "accelerator"}
    done = subprocess.run(command, env=settings, capture_output=True, text=True, check=False)
    assert done.stdout == "checked\n", done.stderr[-3000:]
