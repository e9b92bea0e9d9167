"""Pickles hold plain, versioned state, and released ones open wherever the code has moved to."""

import copy
import dataclasses
import io
import pickle
import re
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import cops_jax as cops
from cops_jax import pickles
from cops_jax.sklearn import COPSRegressor
from tests.host.stored.test_released_pickles import (
    ANSWERS,
    STORED,
    assert_released_sets,
    question,
    released,
    released_estimator,
)
from tests.pickled_kernel import triangle
from tests.support.checks import precision


def round_trip(value):
    """The value after pickling, and the modules of this package that its pickle names."""
    modules = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    found = Reader(io.BytesIO(pickle.dumps(value))).load()
    return found, {module for module in modules if module.startswith(("cops_jax", "jax"))}


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for new, old in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert type(new) is type(old)
        np.testing.assert_equal(*jax.device_get((new, old)))


@pytest.mark.parametrize("name", ["local", "batched", "joint", "tuned", "partitions", "results"])
def test_pickles_name_nothing_private(name):
    value = released(name)
    if name == "results":
        coverage = round_trip(value.pop("coverage"))[0]
        assert coverage.coverage[0] == ANSWERS["results.coverage"]
        study, modules = round_trip(value["study"])
        assert (repr(study), modules) == (repr(value.pop("study")), {"cops_jax.pickles"})
    found, modules = round_trip(value)
    assert modules == {"cops_jax.pickles"}
    assert_same(found, value)


@pytest.mark.parametrize("name", ["estimator_paper", "estimator_frame", "estimator_prefit"])
def test_an_estimators_pickle_names_nothing_private(name):
    model = released_estimator(name)
    model.note = "the user's own"
    found, modules = round_trip(model)
    assert modules == {"cops_jax.pickles", "cops_jax.sklearn"}
    assert found.note == model.note
    assert_same(found.predict_set(question(name)), model.predict_set(question(name)))


def test_a_float64_band_stays_float64_whatever_the_setting():
    with precision("float64"):
        band = released("cells64")
    stored = pickle.dumps(band)
    twin = copy.deepcopy(band)
    assert len(stored) < 2100 * (8 + 4) + 2000  # Each row's y and bin, and no table.
    loaded = pickle.loads(stored)
    assert not jax.config.jax_enable_x64
    with precision("float64"):
        for found in (loaded, twin):
            assert_released_sets(cops.predict(found, ANSWERS["cells64.x"], 0.2), "cells64")


def test_float64_sets_are_not_rounded():
    with precision("float64"):
        sets = jax.device_put(cops.Sets(np.array([[1e9 + 1]]), np.array([[1e9 + 2]]), np.array([False])))
    assert round_trip(sets)[0].hull.tolist() == [[1e9 + 1, 1e9 + 2]]


def test_a_released_float64_band_is_not_opened_in_float32():
    with pytest.raises(ValueError, match=r"jax_enable_x64.*load the pickle again"):
        released("cells64")


def test_a_newer_version_is_refused(monkeypatch):
    values = [released("local"), COPSRegressor()]
    stored = [pickle.dumps(value) for value in values]
    monkeypatch.setattr(pickles, "VERSION", 1)
    for data in stored:
        with pytest.raises(ValueError, match=r"format version 3, which is newer.*Upgrade cops_jax"):
            pickle.loads(data)


def test_copies_are_not_fitted_again_and_work_when_traced():
    band = dataclasses.replace(released("local"), counts=np.array([7, 8], np.int32))  # A refit would count again.
    for duplicate in (copy.copy, copy.deepcopy, jax.jit(copy.copy), jax.jit(copy.deepcopy)):
        assert duplicate(band).counts.tolist() == [7, 8]
    assert copy.copy(band).counts is band.counts
    assert not np.shares_memory(copy.deepcopy(band).counts, band.counts)
    with pytest.raises(ValueError, match="no values to pickle"):
        jax.jit(pickle.dumps)(band)


class NamedKernel(cops.Kernel):
    pass


class NamedRegressor(COPSRegressor):
    pass


def test_a_users_subclass_keeps_its_class():
    kernel, model = round_trip([NamedKernel(triangle, 1), NamedRegressor(alpha=0.3)])[0]
    assert (kernel, type(model), model.alpha) == (NamedKernel(triangle, 1), NamedRegressor, 0.3)


def copy_with_private_modules_renamed(folder):
    """Put a copy of the package into `folder`, with "_moved" before the name of each private module."""

    def moved(path):
        return re.sub(r"(?<=[./])_(?=[a-z])", "_moved_", path)

    def moved_import(match):
        names = re.sub(r"(?<= )(?<! as )(_\w+)( as \w+)?", lambda m: f"_moved{m[1]}{m[2] or f' as {m[1]}'}", match[2])
        is_package = root.parent.joinpath(*match[1].split(".")).is_dir()
        return f"from {moved(match[1])} import{names if is_package else match[2]}"

    root = Path(cops.__file__).parent
    for path in root.rglob("*.py"):
        target = folder / moved(path.relative_to(root.parent).as_posix())
        target.parent.mkdir(parents=True, exist_ok=True)
        text = re.sub(r"from (cops_jax[\w.]*) import(.*)", moved_import, path.read_text(encoding="utf-8"))
        target.write_text(text, encoding="utf-8")


FRESH_PROCESS = """
import gzip, pickle, sys, joblib
values = {"band": joblib.load(f"{sys.argv[1]}/local.joblib")}
for name in ("partitions", "estimator_unfitted"):
    values[name] = pickle.load(gzip.open(f"{sys.argv[1]}/{name}.pkl.gz"))
assert "_moved_" in type(values["band"]).__module__
sys.stdout.buffer.write(pickle.dumps(values))
"""


@pytest.mark.slow
def test_released_pickles_open_in_a_fresh_process_after_every_private_module_has_moved(tmp_path):
    copy_with_private_modules_renamed(tmp_path)
    done = subprocess.run([sys.executable, "-c", FRESH_PROCESS, STORED], cwd=tmp_path, capture_output=True)
    assert not done.returncode, done.stderr.decode()
    values = pickle.loads(done.stdout)
    assert_released_sets(cops.predict(values["band"], ANSWERS["local.x"], 0.2), "local")
    assert_same(values["partitions"], released("partitions"))
    assert values["estimator_unfitted"].bins == 3
