"""A model's file gives the answers that the model gave, and holds no code."""

import copy
import dataclasses
import io
import json
import pickle
import zipfile

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold

import cops_jax as cops
from cops_jax import pickles
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._codecs import CODECS
from cops_jax.sklearn._learning.built_in_model import Boosted
from tests.support import STORED
from tests.support.awkward_jax import awkward_jax
from tests.support.model_cases import CASES, answers, fitted, houses

MODELS = STORED / "models"


def test_boosted_trees_as_arrays_predict_the_same(rng):
    x = rng.normal(size=(600, 3)).round(1)
    x[rng.random(600) < 0.3, 0] = np.nan
    y = 5 * np.isnan(x[:, 0]) + np.nan_to_num(x[:, 0]) * x[:, 1] + x[:, 2]
    asked = np.vstack([x, x + 0.05, rng.choice([np.nan, np.inf, -np.inf, 0], (50, 3))])
    for target in (y, np.ones(600)):  # The second grows only leaves.
        model = HistGradientBoostingRegressor(max_iter=20).fit(x, target)
        np.testing.assert_array_equal(Boosted.of(model).predict(asked), model.predict(asked))


def lose_the_trees(model):
    del model._predictors


def shift_the_leaves(model):
    model._baseline_prediction += 1e-6


def send_missing_values_the_other_way(model):
    for (tree,) in model._predictors:
        tree.nodes["missing_go_to_left"] ^= 1


def open_the_thresholds(model):
    for (tree,) in model._predictors:
        tree.nodes["num_threshold"] = np.nextafter(tree.nodes["num_threshold"], -np.inf)


@pytest.mark.parametrize(
    "change", [lose_the_trees, shift_the_leaves, send_missing_values_the_other_way, open_the_thresholds]
)
def test_boosted_trees_whose_private_form_has_changed_are_refused(change, rng):
    x = rng.normal(size=(200, 3))
    model = HistGradientBoostingRegressor(max_iter=5).fit(x, x[:, 0] * x[:, 1])
    model.predict = copy.deepcopy(model).predict
    change(model)
    with pytest.raises(RuntimeError, match=r"cannot read\. Upgrade cops_jax"):
        Boosted.of(model)


@pytest.mark.parametrize("codec", CODECS, ids=lambda codec: codec.name)
def test_a_codec_leaves_out_no_field_of_its_class(codec):
    fields = set(getattr(codec.cls, "_fields", None) or (field.name for field in dataclasses.fields(codec.cls)))
    assert set(codec.attributes.values()) == fields - {"record"}


def test_the_codecs_write_the_pinned_names():
    """A change here is a new version of the format."""
    pinned = json.loads((STORED / "estimator-parts-3.json").read_text())
    assert {codec.name: " ".join(codec.fields) for codec in CODECS} == pinned
    assert pickles.VERSION == 3


@pytest.mark.usefixtures("small_learners")
@pytest.mark.parametrize(
    "name", [name if name == "groups" else pytest.param(name, marks=pytest.mark.slow) for name in CASES]
)
def test_a_loaded_model_gives_the_very_same_answers(name, tmp_path):
    model = fitted(name)
    expected = answers(name, model)
    with awkward_jax():
        cops.save(tmp_path / "first", model)
        loaded = cops.load(tmp_path / "first")
    cops.save(tmp_path / "second", pickle.loads(pickle.dumps(loaded)))
    for twin in (model, loaded, cops.load(tmp_path / "second")):
        np.testing.assert_equal(answers(name, twin), expected)
        assert twin.get_params() == model.get_params()
        assert vars(twin).keys() == vars(model).keys()
    with zipfile.ZipFile(tmp_path / "first") as archive:
        assert "sklearn" not in archive.read("manifest.json").decode()
        assert all(np.load(archive.open(member)).dtype.kind in "biuf" for member in archive.namelist()[1:])


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_stored_models_still_give_their_answers(name):
    stored = np.load(MODELS / "answers.npz")
    for question, found in answers(name, cops.load(MODELS / f"{name}.cops")).items():
        np.testing.assert_allclose(found, stored[f"{name}.{question}"], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.usefixtures("small_learners")
def test_settings_that_are_objects(tmp_path):
    x, y = houses(60, 0)
    model = COPSRegressor(random_state=np.random.RandomState(3), cv=KFold(2), bounds=np.array([0, 1e4]))
    cops.save(tmp_path / "model", model.fit(x, y["price"]))
    loaded = cops.load(tmp_path / "model")
    assert loaded.cv == 2
    assert loaded.random_state.rand() == model.random_state.rand()
    np.testing.assert_array_equal(loaded.predict_interval(x), model.predict_interval(x))


@pytest.mark.usefixtures("small_learners")
def test_what_a_file_cannot_hold_is_refused(tmp_path, rng):
    with pytest.raises(NotFittedError):
        cops.save(tmp_path / "model", COPSRegressor())
    with pytest.raises(ValueError, match="Pickle this model"):
        cops.save(tmp_path / "model", COPSRegressor(Ridge()).fit(rng.random((60, 2)), rng.random(60)))
    assert not list(tmp_path.iterdir())


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def edited(members, **entries):
    return members | {"manifest.json": json.dumps(json.loads(members["manifest.json"]) | entries)}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda members: {name: data for name, data in members.items() if name != "7.npy"}, "damaged"),
        (lambda members: members | {"7.npy": npy(np.zeros(3))}, "its content was changed"),
        (lambda members: members | {"7.npy": npy(np.array([print], object))}, "damaged"),
        (lambda members: members | {"manifest.json": members["manifest.json"].replace(b"Ash", b"Elm")}, "changed"),
        (lambda members: edited(members, model={"module": "os"}), "unknown kind"),
        (lambda members: edited(members, model=None), "model is missing"),
        (lambda members: edited(members, version=3), "Upgrade cops_jax"),
    ],
)
def test_an_altered_file_is_refused(change, message, tmp_path):
    with zipfile.ZipFile(MODELS / "groups.cops") as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(tmp_path / "model", "w") as archive:
        for name, data in change(members).items():
            archive.writestr(name, data)
    with pytest.raises(ValueError, match=message):
        cops.load(tmp_path / "model")


def test_a_file_that_is_cut_short_is_refused(tmp_path):
    whole = (MODELS / "groups.cops").read_bytes()
    for length in (0, 100, len(whole) // 2, len(whole) - 1):
        (tmp_path / "model").write_bytes(whole[:length])
        with pytest.raises(ValueError, match="cut short or damaged"):
            cops.load(tmp_path / "model")


@pytest.mark.parametrize("name", ["curve", "augmented"])
def test_a_stored_model_with_the_learners_parts_answers_as_it_did(name):
    model = cops.load(STORED / f"shown/{name}.cops")
    X = pd.read_csv(STORED / "shown/new.csv")[model.feature_names_in_]
    found = np.column_stack([model.predict(X), model.predict_interval(X), model.predict_quantiles(X, [0.2, 0.8])])
    np.testing.assert_allclose(found, np.load(STORED / "shown/answers.npz")[name], atol=1e-6)
    assert model.augmented_ == (name == "augmented")
