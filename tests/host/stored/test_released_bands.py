"""Band files, pickles and a sweep's folder that commit 8e65993 wrote open, and give the answers that it gave."""

import gzip
import pickle
import shutil

import jax
import numpy as np
import pytest

import cops_jax as cops
from tests.pickled_kernel import triangle
from tests.support import ROOT
from tests.support.checks import precision, slow_but
from tests.support.release_cases import BANDS, NUMBERS, WEIGHTS, answers, experiment

STORED = ROOT / "tests/stored/release2/core"
ANSWERS = dict(np.load(STORED / "answers.npz"))


def unpickled(name):
    with gzip.open(STORED / f"{name}.pkl.gz") as file:
        return pickle.load(file)


def loaded(name):
    kernel = cops.Kernel(triangle, 1) if name == "own_kernel" else None
    return cops.load(STORED / f"{name}.cops", kernel=kernel)


def assert_released_answers(found, name):
    for exact in ("counts", "h"):
        np.testing.assert_array_equal(found[exact], ANSWERS[f"{name}.{exact}"], strict=True)
    for side in ("lower", "upper"):
        np.testing.assert_allclose(found[side], ANSWERS[f"{name}.{side}"], atol=0.01 * ANSWERS[f"{name}.h"].max())
    np.testing.assert_allclose(found["p"], ANSWERS[f"{name}.p"], rtol=1e-5)


@pytest.mark.parametrize("read", [loaded, unpickled])
@pytest.mark.parametrize("name", slow_but("local", BANDS))
def test_bands(name, read):
    dtype, x, weights = BANDS[name]
    with precision(dtype):
        assert_released_answers(answers(read(name), x, weights), name)


@pytest.mark.slow
def test_other_results():
    results = unpickled("results")
    for name in ("bins", "candidates", "objective", "lengths", "grid", "ranked"):
        np.testing.assert_array_equal(getattr(results["tuned"], name), ANSWERS[f"tuning.{name}"])
    for side in ("lower", "upper"):
        np.testing.assert_array_equal(getattr(results["sets"], side), ANSWERS[f"sets.{side}"])
    for name in ("summary", "coverage", "uniformity", "study"):
        assert repr(results[name]) == ANSWERS[f"{name}.repr"]
    for i in range(2):
        band = jax.tree.map(lambda leaf, i=i: leaf[i], results["batch"])
        assert_released_answers(answers(band, NUMBERS.to_numpy(), WEIGHTS), f"batch{i}")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:sweep cannot check")
def test_a_sweep_that_fitted_bands_resumes(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    found = cops.sweep(experiment, jax.random.key(0), 9, batch_size=3, folder=folder)
    np.testing.assert_array_equal(found["length"][:6], ANSWERS["sweep.length"])
    assert len(list(folder.glob("batch-*"))) == 3
