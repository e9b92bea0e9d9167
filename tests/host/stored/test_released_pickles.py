"""Pickles written by release 0.1.0 open, and give the sets that it gave.

`stored/pickles/answers.npz` holds each one's queries, sets at alpha = 0.2, and bandwidths in y's units.

| Pickle | What it holds |
| --- | --- |
| local | Uniform bins, bounds, and rows that are not ranked |
| batched | Three such bands from `vmap`; protocol 5 |
| joint | Label bins and a user's `Kernel`; protocol 2 |
| conditional, tuned | Quantile bins of a frame with two columns, from `tune` |
| cells64 | One bin of 2,100 float64 rows near 1e9, summed by cells |
| estimator_paper | No model, and one covariate |
| estimator_frame | `Ridge` on a frame with a text column, `group_by` and bounds |
| estimator_prefit | A prefit line on an array, with two bins and a residual scaled by the spread |
"""

import gzip
import pickle
import pkgutil
import warnings

import jax
import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.exceptions import InconsistentVersionWarning

import cops_jax as cops
from cops_jax import diagnostics
from cops_jax.simulation import CoverageStudy
from cops_jax.sklearn import COPSRegressor
from tests.pickled_kernel import triangle
from tests.support import ROOT
from tests.support.checks import precision

STORED = ROOT / "tests/stored/pickles"
ANSWERS = dict(np.load(STORED / "answers.npz"))
FITTED = ["band_", "bandwidth_", "bin_by_", "candidates_", "estimators_", "groups_", "ranked_", "response_"]


def released(name):
    if name.endswith(".joblib"):
        return joblib.load(STORED / name)
    with gzip.open(STORED / f"{name}.pkl.gz") as file:
        return pickle.load(file)


def released_estimator(name):
    """scikit-learn does not promise that its models open under another version of it."""
    if sklearn.__version__ == ANSWERS["sklearn_version"]:
        return released(name)
    try:
        with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
            return released(name)
    except Exception as error:
        with warnings.catch_warnings(action="ignore"), gzip.open(STORED / "sklearn_models.pkl.gz") as file:
            try:
                pickle.load(file)
            except Exception:
                pytest.skip(f"scikit-learn {sklearn.__version__} cannot open its own stored models: {error}")
        raise


def assert_released_sets(sets, name, index=...):
    """The same pieces, with ends within 0.01 bandwidths."""
    for side in ("lower", "upper"):
        found = np.asarray(getattr(sets, side))
        expected = ANSWERS[f"{name}.{side}"][index]
        assert found.dtype == expected.dtype
        h = ANSWERS[f"{name}.h"][index][:, None]
        assert np.isclose(found, expected, rtol=0, atol=0.01 * h).all()


@pytest.mark.parametrize("file", ["local", "local.joblib", "joint", "conditional", "cells64"])
def test_bands(file):
    name = file.removesuffix(".joblib")
    with precision(ANSWERS[f"{name}.lower"].dtype.name):
        band = released(file)
        assert type(band) is cops.Band
        np.testing.assert_array_equal(band.counts, ANSWERS[f"{name}.counts"])
        assert_released_sets(cops.predict(band, ANSWERS[f"{name}.x"], 0.2), name)


def test_a_batch_of_bands():
    bands = released("batched")
    np.testing.assert_array_equal(bands.counts, ANSWERS["batched.counts"])
    for i in range(3):
        band = jax.tree.map(lambda leaf, i=i: leaf[i], bands)
        assert_released_sets(cops.predict(band, ANSWERS["batched.x"], 0.2), "batched", i)


def test_the_result_of_tune():
    tuned = released("tuned")
    assert (type(tuned), tuned.band.columns) == (cops.Tuned, ("dose", "age"))
    for name in ("bins", "candidates", "objective", "lengths", "grid", "ranked", "bandwidth", "x_bandwidth"):
        np.testing.assert_array_equal(getattr(tuned, name), ANSWERS[f"tuned.{name}"])
    assert_released_sets(cops.predict(tuned.band, ANSWERS["conditional.x"], 0.2), "conditional")


def test_partitions():
    partitions = released("partitions")
    x = ANSWERS["partitions.x"]
    assert list(partitions) == ["uniform", "quantile", "edges", "labels", "whole"]
    frame = pd.DataFrame({"age": x[:, 1], "dose": x[:, 0]})
    for name, partition in partitions.items():
        assert isinstance(partition, cops.Partition)
        asked = {"labels": (x[:, :1] * 4).astype(int), "quantile": frame}.get(name, x)
        np.testing.assert_array_equal(partition.assign(asked), ANSWERS[f"partitions.{name}"])


def test_other_results():
    results = released("results")
    for name, kind in (("sets", jax.Array), ("numpy_sets", np.ndarray)):
        assert type(results[name]) is cops.Sets
        assert isinstance(results[name].lower, kind)
        assert_released_sets(results[name], "local")
    assert results["kernel"] == cops.Kernel(triangle, 1)
    assert type(results["coverage"]) is diagnostics.Coverage
    assert results["coverage"].coverage[0] == results["summary"].coverage == ANSWERS["results.coverage"]
    assert (type(results["study"]), results["study"].partition.n_bins) == (CoverageStudy, 2)


def question(name):
    """The stored queries as that estimator takes them."""
    x = ANSWERS[f"{name}.x"]
    if name == "estimator_frame":
        return pd.DataFrame({"dose": x[:, 0], "age": x[:, 1], "site": np.where(x[:, 2] > 0.5, "north", "south")})
    return x if name == "estimator_prefit" else x[:, :1]


@pytest.mark.parametrize("file", ["estimator_paper", "estimator_frame", "estimator_frame.joblib", "estimator_prefit"])
def test_estimators(file):
    name = file.removesuffix(".joblib")
    model = released_estimator(file)
    x = question(name)
    assert type(model) is COPSRegressor
    assert not [attribute for attribute in FITTED if not hasattr(model, attribute)]
    assert model.n_features_in_ == x.shape[1]
    np.testing.assert_allclose(model.predict(x), ANSWERS[f"{name}.prediction"])
    np.testing.assert_array_equal(model.assign_bins(x), ANSWERS[f"{name}.bins"])
    assert_released_sets(model.predict_set(x), name)


def test_an_unfitted_estimator():
    assert released("estimator_unfitted").get_params() == COPSRegressor(alpha=0.2, bins=3).get_params()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["blended", "cross", "paper"])
def test_estimators_in_version_1_of_the_plain_state(name):
    """Stored with their own answers: a blend with networks and groups, `cv=2`, and the paper's route on dates."""
    model, x, intervals, quantiles = released_estimator(f"state1_{name}")
    np.testing.assert_allclose(model.predict_interval(pd.DataFrame(x)), intervals, atol=0.02 * np.max(model.bandwidth_))
    np.testing.assert_allclose(model.predict_quantiles(pd.DataFrame(x), [0.2, 0.8]), quantiles, atol=1e-4)


@pytest.mark.parametrize("path", ["pickles/names.pkl.gz", "release2/core/names.pkl.gz"])
def test_functions_and_classes_that_were_pickled_by_name(path):
    with gzip.open(ROOT / "tests/stored" / path) as file:
        by_name = pickle.load(file)
    if path.startswith("pickles"):  # In release 0.1.0 these names stand for the old layout of their objects.
        for name in ("Band", "Kernel", "Sets", "Tuned"):
            del by_name[f"cops_jax.{name}"]
    assert len(by_name) >= 40
    assert not [name for name, value in by_name.items() if value is not pkgutil.resolve_name(name)]
