"""What commit da15ccf stored opens whole, in each of its formats, and gives the answers that it gave.

`band1` to `band3` are those versions of the band file, the last from `cops-jax fit`. The pickles have state 2.
"""

import gzip
import pickle
import pkgutil
import shutil

import jax
import numpy as np
import pytest
import sklearn

import cops_jax as cops
from cops_jax import online
from tests.support import STORED
from tests.support.checks import precision, slow_but
from tests.support.release_cases import experiment
from tests.support.third_release_cases import DOSES, IN_FILES, IN_PICKLES, curves, mixtures

FOLDER = STORED / "release3"
ANSWERS = dict(np.load(FOLDER / "answers.npz"))


def unpickled(name):
    with gzip.open(FOLDER / f"{name}.pkl.gz") as file:
        return pickle.load(file)


def assert_released_answers(name, read):
    """Ends may move by 0.01 bandwidths, which is at least 0.003 for each of these."""
    dtype, ask = (IN_FILES | IN_PICKLES)[name]
    with precision(dtype):
        stored = read()
        for twin in (stored, pickle.loads(pickle.dumps(stored))):
            for question, found in ask(twin).items():
                error = 0.003 if question in ("lower", "upper", "hull", "box") else 0
                np.testing.assert_allclose(found, ANSWERS[f"{name}.{question}"], rtol=1e-5, atol=error)


@pytest.mark.parametrize("name", slow_but("curves", IN_FILES))
def test_files(name):
    assert_released_answers(name, lambda: cops.load(FOLDER / f"{name}.cops"))


@pytest.mark.parametrize("name", slow_but("curves", IN_FILES | IN_PICKLES))
def test_pickles(name):
    holds_models = f"{name}.point" in ANSWERS
    if holds_models and sklearn.__version__ != ANSWERS["sklearn_version"]:
        pytest.skip("scikit-learn does not promise that its models open under another version of it")
    assert_released_answers(name, lambda: unpickled(name))


@pytest.mark.slow
def test_densities_regions_and_tickets():
    results = unpickled("results")
    jax.tree.map(np.testing.assert_array_equal, results["curves"], curves(DOSES))
    jax.tree.map(np.testing.assert_array_equal, results["mixtures"], mixtures(DOSES))
    np.testing.assert_allclose(results["regions"].box, ANSWERS["mixtures.box"], atol=1e-4)
    np.testing.assert_array_equal(results["backtest"].sets.lower, ANSWERS["backtest.lower"])
    after = online.update(unpickled("stream"), results["ticket"], 9.0)
    np.testing.assert_allclose(after.debt, ANSWERS["ticket.debt"], rtol=1e-6)


def test_functions_and_classes_that_were_pickled_by_name():
    by_name = unpickled("names")
    assert {"cops_jax.learned.fit", "cops_jax.online.State"} <= by_name.keys()
    assert not [name for name, value in by_name.items() if value is not pkgutil.resolve_name(name)]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:sweep cannot check")
def test_a_sweep_resumes(tmp_path):
    folder = shutil.copytree(FOLDER / "sweep", tmp_path / "sweep")
    found = cops.sweep(experiment, jax.random.key(0), 9, batch_size=3, folder=folder)
    np.testing.assert_array_equal(found["length"][:6], ANSWERS["sweep.length"])
    assert len(list(folder.glob("batch-*"))) == 3
