"""The estimator's use of the learner: its folds, weights and device, and its answers in NumPy."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from cops_jax._core.learner import Encoding, Hyperparameters, NetworkWeights, with_ramps
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._learning import process
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.inputs import Inputs, useful_columns
from cops_jax.sklearn._learning.networks import NetworkTrainer

KERNEL = Hyperparameters(np.full(4, -0.5), np.float64(0), np.float64(-3), np.float64(-3))


@pytest.fixture
def fixed_kernel(monkeypatch):
    monkeypatch.setattr(process, "_fit_kernel", lambda *_: KERNEL)


def test_numpy_and_jax_give_a_network_the_same_mixture(rng):
    x = rng.normal(size=(50, 3)).round(1).astype("float32")
    shapes = (3, 9, 8), (8,), (8, 8), (8,), (8, 13), (13,)
    weights = NetworkWeights(*(rng.normal(0, 0.3, shape).astype("float32") for shape in shapes))

    def mixture(x, weights):
        return weights(with_ramps(Encoding.of(x, np.ones(50, bool))(x)), 0.1)

    on_host = mixture(x, weights)
    assert isinstance(on_host.means, np.ndarray)
    np.testing.assert_allclose(on_host, jax.jit(mixture)(x, weights), atol=1e-5)


@pytest.mark.usefixtures("fixed_kernel")
def test_a_held_out_mean_is_that_of_a_process_on_the_other_folds(rng):
    x = rng.normal(size=(60, 2))
    examples = Examples(x, np.sin(x[:, 0]), rng.exponential(size=60))
    folds = rng.integers(0, 5, 60)
    trained = process.train_process(Inputs.of(x, np.arange(2)), examples, folds, 0, None)
    mean = trained.mean
    points = mean.process.inputs[0].astype(float)
    signal = process.covariance(KERNEL, points, points)
    gram = signal + np.diag(KERNEL.noise_beside(signal.diagonal()) / examples.sample_weight)
    for unseen in (folds == fold for fold in range(5)):
        dual = np.linalg.solve(gram[np.ix_(~unseen, ~unseen)], examples.y[~unseen] - mean.middle)
        np.testing.assert_allclose(trained.held_out[unseen], mean.middle + signal[np.ix_(unseen, ~unseen)] @ dual)
    np.testing.assert_allclose(
        mean.predict(x), mean.middle + signal @ np.linalg.solve(gram, examples.y - mean.middle), atol=1e-5
    )


@pytest.mark.usefixtures("fixed_kernel")
def test_a_new_row_finds_the_block_of_its_neighbours(rng, monkeypatch):
    monkeypatch.setattr(process, "halvings", lambda _: 3)
    x = rng.normal(size=(1203, 2))
    y = np.sin(2 * x[:, 0]) * x[:, 1]
    trained = process.train_process(
        Inputs.of(x, np.arange(2)), Examples(x[:1003], y[:1003]), np.arange(1003) % 5, 0, None
    )
    assert np.abs(trained.mean.predict(x[1003:]) - y[1003:]).mean() < 0.1
    assert np.abs(trained.held_out - y[:1003]).mean() < 0.1


def test_networks_get_each_row_in_its_own_fold_and_by_its_weight(rng):
    folds = rng.choice(5, 300, p=[0.4, 0.3, 0.1, 0.1, 0.1])
    weights = np.arange(300) % 3.0
    for own in (None, weights):
        rows = NetworkTrainer(None, Examples(None, None, own), folds, 0, None)._dealt()
        np.testing.assert_array_equal(folds[rows], np.arange(len(rows)) % 5)
        counts = np.bincount(rows, minlength=300)
        np.testing.assert_array_equal(counts > 0, True if own is None else weights > 0)
    assert counts[weights == 2].mean() == pytest.approx(2 * counts[weights == 1].mean(), rel=0.25)


def test_of_a_wide_table_the_learner_gets_the_columns_that_matter(rng):
    x = rng.normal(size=(400, 120))
    columns = useful_columns(Examples(x, np.abs(x[:, 70]) + x[:, 119]), 0)
    assert len(columns) < 60
    assert {70, 119} <= set(columns)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["constant y", "constant X", "one far y", "one far x", "few subjects"])
def test_odd_tables_give_sound_sets(kind, rng):
    x = rng.normal(size=(400, 4))
    y = x[:, 0] + rng.normal(size=400)
    subjects = None
    match kind:
        case "constant y":
            y[:] = 7
        case "constant X":
            x[:] = 1
        case "one far y":
            y[::100] = 1e12
        case "one far x":
            x[::100, 0] = 1e12
        case "few subjects":
            subjects = np.arange(400) % 6
    model = COPSRegressor(alpha=0.4 if kind == "few subjects" else 0.1).fit(x, y, subjects=subjects)
    assert np.isfinite(model.predict_interval(x)).all()
    assert model.predict_set(x).contains(y).mean() > (0.1 if kind == "few subjects" else 0.8)


ON_A_SECOND_DEVICE = """
import jax, numpy as np
jax.config.update("jax_num_cpu_devices", 2)
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._learning import networks, process

def spy_on(module, name):
    train = getattr(module, name)
    def spy(*arguments, **options):
        found = train(*arguments, **options)
        print(name, jax.tree.leaves(found)[0].device.id)
        return found
    setattr(module, name, spy)

spy_on(networks, "train_first_round"), spy_on(networks, "train_second_round"), spy_on(process, "fit_hyperparameters")
x = np.random.default_rng(0).normal(size=(300, 4))
with jax.default_device(jax.devices()[1]):
    COPSRegressor(density="learned").fit(x, x[:, 0] + np.sin(1e3 * x[:, 1]))
"""


@pytest.mark.slow
def test_the_learner_trains_on_the_callers_default_device():
    run = subprocess.run([sys.executable, "-c", ON_A_SECOND_DEVICE], capture_output=True, text=True, check=True)
    assert set(run.stdout.splitlines()) == {"train_first_round 1", "train_second_round 1", "fit_hyperparameters 1"}
