"""An answer does not hang on its batch, on the CPU's instruction set, or on the order of a sum of floats."""

import os
import pickle
import platform
import subprocess
import sys

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy._core._multiarray_umath import __cpu_dispatch__
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import Ridge

import cops_jax as cops
from cops_jax import learned
from cops_jax._core.ranks import weights as whole_weights
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._density.mixture import Mixture
from cops_jax.sklearn._learning.predictor import Anchors
from cops_jax.sklearn._ranking.model_route import _edges
from tests.support import ROOT, other_cpu_worker


class Unsteady(RegressorMixin, BaseEstimator):
    """A line whose last digits depend on the size of the batch and the place in it, on any machine."""

    def __init__(self, dtype="float32"):
        self.dtype = dtype

    def fit(self, x, y):
        self.line_ = Ridge().fit(x.astype(float), y.astype(float))
        return self

    def predict(self, x):
        found = self.line_.predict(x.astype(float)).astype(self.dtype)
        steps = np.random.default_rng(len(x)).integers(-3, 4, found.shape)
        return found + (steps * np.spacing(found)).astype(self.dtype)


def tied_table(seed, outputs=1):
    """Three distinct float32 rows and a y of five values, with each pair of them to ask."""
    rng = np.random.default_rng(seed)
    distinct = rng.normal(size=(3, 100)).astype("float32")
    y = rng.integers(0, 5, (600, outputs)).astype("float32").squeeze()
    asked = np.tile(np.arange(5.0), 3)
    return (
        distinct[rng.integers(0, 3, 600)],
        y,
        np.repeat(distinct, 5, axis=0),
        np.tile(asked, (outputs, 1)).T.squeeze(),
    )


def assert_same_answers(found, expected):
    np.testing.assert_allclose(found[0], expected[0], rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(found[1], expected[1])
    np.testing.assert_array_equal(found[2], expected[2])


def assert_alone_as_in_a_batch(model, x, y):
    alone = [other_cpu_worker.answers(model, x[[row]], y[[row]]) for row in range(len(y))]
    assert_same_answers(list(map(np.concatenate, zip(*alone, strict=True))), other_cpu_worker.answers(model, x, y))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Some outputs take few")
@pytest.mark.parametrize(
    ("estimator", "options", "outputs"),
    [
        (Unsteady(), {"density": "kernel"}, 1),
        (Ridge(), {"density": "learned"}, 1),
        (Unsteady(), {"density": "learned"}, 1),
        (Unsteady(), {"cv": 2}, 1),
        (Unsteady(), {}, 2),
        (Unsteady(), {"prefit": True, "adjust_centre": False}, 1),
        (Unsteady("float64"), {"prefit": True, "adjust_centre": False}, 1),
        (None, {"density": "learned"}, 1),
    ],
)
def test_tied_rows_get_the_same_answers_alone_and_in_a_batch(estimator, options, outputs):
    x, y, asked_x, asked_y = tied_table(1, outputs)
    if options.get("prefit"):
        estimator.fit(x[:50], y[:50])
    assert_alone_as_in_a_batch(COPSRegressor(estimator, **options).fit(x[50:], y[50:]), asked_x, asked_y)


@pytest.mark.slow
def test_a_ranked_row_ties_with_itself_when_asked_alone(rng):
    x = rng.normal(size=(250, 5)).astype("float32")
    y = x[:, 0] + rng.normal(size=250)
    model = COPSRegressor(Unsteady(), density="kernel").fit(x, y)
    assert_alone_as_in_a_batch(model, x[model.ranked_][:20], y[model.ranked_][:20])


def test_an_edge_parts_no_rows_that_differ_by_rounding_and_outliers_cost_no_bin():
    values = np.append(np.repeat([0.0, 0.3, 0.7, 0.9], 250), 1e10)
    edges = _edges(values, 4, 10)
    for steps in (-8, 0, 8):
        rounded = values + steps * np.spacing(1.0)
        assert np.bincount(np.searchsorted(edges, rounded, "right")).tolist() == [250, 250, 250, 251]


def test_anchors_move_no_prediction_beyond_their_reach():
    anchors = Anchors([np.array([0.0, 1.0])], np.array([0.01]))
    assert anchors(np.array([-0.02, -0.005, 0.5, 0.995, 1.02])).tolist() == [-0.02, 0, 0.5, 1, 1.02]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(0, 2**32 - 1))
def test_a_curves_nodes_do_not_magnify_rounding(seed):
    """Components on a lattice, as of a count, have many marks that tie or would but for rounding."""
    rng = np.random.default_rng(seed)
    means = rng.integers(0, 5, (1, 12)) * rng.uniform(0.1, 1) + rng.normal()
    mixture = Mixture(rng.choice([0.1, 0.3], (1, 12)), means, np.full((1, 12), 0.6 * np.ptp(means) / 4 + 0.01))
    rounded = Mixture(*(field + rng.integers(-1, 2, field.shape) * np.spacing(field) for field in mixture))
    np.testing.assert_allclose(rounded.as_curves().nodes, mixture.as_curves().nodes, rtol=1e-11, atol=1e-11)


@pytest.mark.slow
@pytest.mark.parametrize("score", ["local", "conditional", "curves", "mixtures"])
def test_the_core_answers_a_row_alike_in_any_batch_and_for_any_order_of_its_rows(score, rng):
    x = rng.integers(0, 3, 120).astype("float32")
    y = x + rng.integers(0, 4, 120).astype("float32")
    weights = rng.choice([0.3, 1, 1.7], 120)

    def p_values(fitted, asked):
        if score in ("local", "conditional"):
            x_h = 0.5 if score == "conditional" else None
            band = cops.fit(x[fitted], y[fitted], None, 0.4, "gaussian", score, x_h, weights=weights[fitted])
            return cops.p_values(band, x[asked], y[asked], weights=weights[asked])
        nodes = np.linspace(-3, 8, 23)
        density = learned.Curves(nodes, np.exp(-((nodes - x[:, None] - 1.2) ** 2) / 4))
        if score == "mixtures":
            density = learned.Mixtures([0.4, 0.6], x[:, None, None] + np.array([[0.3], [2]]), np.ones((2, 1, 1)))
        band = learned.fit(density[fitted], y[fitted], weights=weights[fitted])
        return learned.p_values(band, density[asked], y[asked], weights=weights[asked])

    rows = np.arange(120)
    expected = np.asarray(p_values(rows, rows))
    for asked in (rows[:1], rng.permutation(120), np.resize(rows, 5000)):
        np.testing.assert_allclose(p_values(rng.permutation(120), asked), expected[asked], atol=5e-6)


@pytest.mark.slow
@pytest.mark.parametrize("first", [0, 1])
def test_no_set_hangs_on_two_sums_of_weights_agreeing(first, rng, monkeypatch):
    """A sum that lies at a power of two gives one unit or twice that, by the order of its terms."""
    y = rng.normal(size=200).astype("float32")
    weights = rng.uniform(0.5, 1, 200)

    def sets():
        band = cops.fit(np.zeros(200), y, None, 0.3, weights=weights)
        return cops.predict(band, np.zeros(3), weights=[0.5, 1, 3]).hull

    expected = sets()
    units = whole_weights._units
    calls = iter(range(first, 1000))
    monkeypatch.setattr(whole_weights, "_units", lambda *arguments: units(*arguments) / 2 ** (next(calls) % 2))
    jax.clear_caches()
    try:
        np.testing.assert_allclose(sets(), expected, atol=0.003)
    finally:
        jax.clear_caches()


def on_a_plainer_cpu(cases, folder):
    """What a process finds whose NumPy and OpenBLAS use none of this CPU's later instruction sets."""
    (folder / "asked").write_bytes(pickle.dumps(cases))
    environment = os.environ | {"NPY_DISABLE_CPU_FEATURES": " ".join(__cpu_dispatch__)}
    if platform.machine() == "x86_64":
        environment["OPENBLAS_CORETYPE"] = "Nehalem"
    subprocess.run([sys.executable, "-m", other_cpu_worker.__name__, folder], cwd=ROOT, env=environment, check=True)
    return pickle.loads((folder / "found").read_bytes())


@pytest.mark.slow
def test_a_fitted_estimator_answers_alike_on_another_cpu(tmp_path, rng):
    x, y, *asked = tied_table(1)
    counts_x = rng.normal(size=(250, 4))
    counts = rng.poisson(np.exp(counts_x[:, 0]))
    cases = [
        (COPSRegressor(Ridge(), density="learned").fit(x, y), *asked),
        (COPSRegressor(density="learned").fit(counts_x, counts), counts_x, counts),
    ]
    for case, found in zip(cases, on_a_plainer_cpu(cases, tmp_path), strict=True):
        assert_same_answers(found, other_cpu_worker.answers(*case))


@pytest.mark.slow
def test_a_traced_experiment_has_the_same_digest_on_another_cpu(tmp_path):
    assert on_a_plainer_cpu(None, tmp_path) == other_cpu_worker.digests()
