"""Estimators that the second release pickled open whole, and give the answers that it gave.

`stored/release2/estimators/answers.npz` holds the numbers that the queries are made from, and each estimator's
answers. To keep the files small, that release's forests and networks were shrunk, and in `blend` every learner was
given a share.
"""

import gzip
import pickle
import warnings

import jax
import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from scipy import sparse
from sklearn.exceptions import InconsistentVersionWarning

from cops_jax.sklearn import COPSRegressor, ShiftEstimator
from tests.support import ROOT

STORED = ROOT / "tests/stored/release2/estimators"
ROUTES = {  # the form of X that each was fitted on, and the arguments that its queries need
    "paper_1": ("one column", None),
    "paper_2_joint": ("two columns", None),
    "paper_3_local": ("array", None),
    "paper_conditional_weights": ("one column", "shift_weights"),
    "paper_dates": ("dates", None),
    "blend": ("mixed", None),
    "built_in_sparse": ("sparse", None),
    "built_in_polars": ("polars", None),
    "own_model": ("array", None),
    "own_model_encoded": ("complete", None),
    "own_model_texts": ("texts", None),
    "prefit_bounds": ("array", None),
    "unadjusted_groups": ("array", "groups"),
    "subjects": ("array", None),
    "weights": ("array", "shift_weights"),
    "cross_groups": ("array", "groups"),
    "first_release_again": ("array", None),
}


def in_form(form, numbers):
    """X from three columns of numbers between 0 and 1."""
    days = np.datetime64("2024-01-01", "us") + (numbers[:, 1] * 300).astype(int) * np.timedelta64(1, "D")
    site = np.where(numbers[:, 2] > 0.5, "north", "south")
    complete = pd.DataFrame({"dose": numbers[:, 0], "sold": days, "site": site})
    mixed = complete.assign(
        age=np.where(numbers[:, 2] < 0.2, np.nan, numbers[:, 1]),
        ward=pd.Categorical((numbers[:, 0] * 30).astype(int) % 3),
        written=complete["sold"].dt.strftime("%Y-%m-%d"),
        zoned=complete["sold"].dt.tz_localize("Asia/Tokyo"),
    )
    return {
        "one column": numbers[:, :1],
        "two columns": numbers[:, :2],
        "array": numbers,
        "dates": complete[["sold"]],
        "complete": complete,
        "mixed": mixed,
        "polars": pl.DataFrame({"dose": numbers[:, 0], "sold": days, "site": site}),
        "sparse": sparse.csr_matrix(np.where(numbers > 0.3, numbers, 0)),
        "texts": [f"size{int(5 * row[0])} colour{int(3 * row[1])}" for row in numbers],
    }[form]


def extra_arguments(name, numbers):
    values = {"groups": np.where(numbers[:, 2] > 0.5, "a", "b"), "shift_weights": 0.5 + numbers[:, 0]}
    return {name: values[name]} if name else {}


def answers_of(model, route, numbers, y):
    form, extra = ROUTES[route]
    x = in_form(form, numbers)
    arguments = extra_arguments(extra, numbers)
    sets = model.predict_set(x, **arguments)
    found = {
        "prediction": model.predict(x),
        "lower": sets.lower,
        "upper": sets.upper,
        "quantiles": model.predict_quantiles(x, [0.2, 0.5, 0.8], **arguments),
        "cdf": model.predict_cdf(x, y, **arguments),
        "p": model.p_values(x, y, **arguments),
        "bins": model.assign_bins(x, groups=arguments.get("groups")),
    }
    return jax.device_get(found)


@pytest.fixture(scope="module")
def stored():
    return dict(np.load(STORED / "answers.npz"))


def read(name):
    if name.endswith(".joblib"):
        return joblib.load(STORED / name)
    with gzip.open(STORED / f"{name}.pkl.gz") as file:
        return pickle.load(file)


def released(name, stored):
    """scikit-learn does not promise that its models open under another version of it."""
    if sklearn.__version__ == stored["sklearn_version"]:
        return read(name)
    with warnings.catch_warnings(action="ignore", category=InconsistentVersionWarning):
        try:
            read("sklearn_models")
        except Exception as error:
            pytest.skip(f"scikit-learn {sklearn.__version__} cannot open its own stored models: {error}")
        return read(name)


@pytest.mark.slow
@pytest.mark.parametrize("file", [*ROUTES, "own_model.joblib"])
def test_every_route_answers_as_it_did(file, stored):
    route = file.removesuffix(".joblib")
    model = released(file, stored)
    assert type(model) is COPSRegressor
    assert set(stored[f"{route}.attributes"]) <= set(vars(model))
    assert set(model.get_params(deep=False)) == set(COPSRegressor().get_params())
    found = answers_of(model, route, stored["numbers"], stored["y"])
    for name in ("prediction", "quantiles", "cdf", "p"):
        np.testing.assert_allclose(found[name], stored[f"{route}.{name}"], rtol=1e-9, err_msg=name)
    np.testing.assert_array_equal(found["bins"], stored[f"{route}.bins"])
    for end in ("lower", "upper"):
        error = np.abs(np.nan_to_num(found[end]) - np.nan_to_num(stored[f"{route}.{end}"]))
        assert (error <= 0.01 * stored[f"{route}.h"][:, None]).all()


def test_the_fold_models_of_the_built_in_model_by_themselves(stored):
    """This pickle names the private classes of that release."""
    models = released("fold_models", stored)
    x = in_form("mixed", stored["numbers"])
    again = pickle.dumps(models)
    assert b"cops_jax.sklearn._" not in again
    for loaded in (models, pickle.loads(again)):
        np.testing.assert_allclose([model.predict(x) for model in loaded], stored["fold_models"], rtol=1e-9)


def test_the_shift_estimator(stored):
    """It was fitted on 200 old rows and 20 new ones, so some of its weights lie at the clip."""
    shift = released("shift", stored)
    if sklearn.__version__ != stored["sklearn_version"]:
        try:
            shift.classifier_.predict_proba(np.zeros((1, shift.classifier_.n_features_in_)))
        except AttributeError as error:
            pytest.skip(f"scikit-learn {sklearn.__version__} cannot run its own stored classifier: {error}")
    np.testing.assert_allclose(shift.predict(in_form("mixed", stored["numbers"])), stored["shift"], rtol=1e-9)


def test_unfitted_estimators():
    model, shift = read("unfitted")
    assert model.get_params() == COPSRegressor(alpha=0.2, cv=3, group_by=["site"], bounds=(0, None)).get_params()
    assert shift.get_params() == ShiftEstimator(clip=0.05).get_params()
