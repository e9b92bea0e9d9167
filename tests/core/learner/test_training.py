"""`learned.train`: its sets, its process against the textbook's, and hard tables."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from cops_jax import learned
from cops_jax._core.learner import process
from cops_jax.simulation import MODELS, conditional_coverage, oracle
from tests.support import STORED
from tests.support.checks import precision

KEY = jax.random.key(0)
ROWS = 250


def table(rng, rows=ROWS):
    x = rng.normal(size=(rows, 3)).astype("float32")
    return x, (np.sin(2 * x[:, 0]) + x[:, 1] + 0.1 * rng.normal(size=rows)).astype("float32")


def sets_of(model, ranked, x_new):
    x, y = ranked
    return jax.device_get(learned.predict(learned.fit(model.density(x), y), model.density(x_new)))


@pytest.mark.slow
def test_the_sets_are_nearly_the_oracles_on_a_law_with_two_regimes():
    truth = MODELS["regimes"]
    x, y = map(np.asarray, truth.sample(KEY, 5000))
    sets = sets_of(learned.train(KEY, x[:3000], y[:3000]), (x[3000:4000], y[3000:4000]), x[4000:])
    coverage = float(conditional_coverage(truth, sets, x[4000:]).mean())
    assert coverage == pytest.approx(0.9, abs=4 * 0.3 / np.sqrt(1000))
    assert sets.length.mean() < 1.1 * oracle(truth, x[4000:], 1 - coverage).length.mean()


@pytest.mark.parametrize("most_at_once", [4096, 64], ids=["one block", "four blocks"])
def test_the_process_gives_the_textbooks_means_with_and_without_each_row(most_at_once, monkeypatch, rng):
    monkeypatch.setattr(process, "_MOST_AT_ONCE", most_at_once)
    monkeypatch.setattr(process, "_MOST_IN_A_BLOCK", 32)
    x, y = table(rng, 125)

    @jax.jit
    def trained(x, y):
        fitted, held_out = process.train_process(x, y, jnp.int32(110))
        return fitted, held_out.mean, fitted(x).mean

    fitted, held_out, again = jax.device_get(trained(x, y))
    lengths, amplitude, slope, noise = (np.exp(np.float64(part)) for part in fitted.hyperparameters)
    assert lengths[2] < lengths[0] / 3  # The last column does not matter.
    seen = []
    for inputs, dual in zip(np.float64(fitted.inputs), fitted.dual, strict=True):
        rows = [np.flatnonzero((x == own).all(axis=1))[0] for own in inputs[dual != 0]]
        distances = np.sqrt(3) * np.linalg.norm((x[rows, None] - x[None, rows]) * lengths, axis=2)
        signal = amplitude * (1 + distances) * np.exp(-distances) + slope * x[rows] @ x[rows].T
        gram = signal + np.eye(len(rows)) * (noise + 2e-4 * (amplitude + slope * np.square(inputs).sum(axis=1).mean()))
        np.testing.assert_allclose(again[rows], signal @ np.linalg.solve(gram, y[rows]), atol=2e-3)
        for place, row in enumerate(rows):
            others = np.arange(len(rows)) != place
            literal = gram[place, others] @ np.linalg.solve(gram[others][:, others], y[rows][others])
            assert held_out[row] == pytest.approx(literal, abs=2e-3)
        seen += rows
    assert sorted(seen) == list(range(110))


def with_gaps(x, y):
    """A missing value says that y is high."""
    is_missing = x[:, 2] > 0.5
    return np.column_stack([x[:, 0], x[:, 1], np.where(is_missing, np.nan, 1)]).astype("float32"), y + 9 * is_missing


HARD = {  # each with the longest that its sets may be on average
    "plain": (lambda x, y: (x, y), 0.6),
    "gaps": (with_gaps, 1.5),
    "rounded": (lambda x, y: (x, y.round()), 2),
    "constant y": (lambda x, y: (x, 0 * y + 7), 0.1),
    "no use of x": (lambda x, y: (x * np.array([0, np.nan, 0], "float32"), y), 5),
    "huge": (lambda x, y: (x * 1e30, y * 1e30), 0.6e30),
    "tiny": (lambda x, y: (x * 1e-25, y * 1e-25), 0.6e-25),
    "outliers": (lambda x, y: (x, np.where(x[:, 2] > 2.3, 1e6, y)), 1.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", HARD)
def test_hard_tables_get_short_sets_that_cover(name, rng):
    change, longest = HARD[name]
    training, ranked, (x, y) = (jax.tree.map(np.float32, change(*table(rng))) for _ in range(3))
    sets = sets_of(learned.train(KEY, *training), ranked, x)
    assert sets.contains(y).mean() > 0.9 - 4 * 0.3 * np.sqrt(2 / ROWS)
    assert np.median(sets.length) < longest


@pytest.mark.slow
def test_masked_rows_change_nothing_and_tied_rows_are_covered_alone(rng):
    x = rng.integers(2, size=(ROWS, 3)).astype("float32")
    y = x[:, 0] + rng.binomial(3, 0.3, ROWS).astype("float32")
    mask = np.arange(ROWS) % 5 > 0
    model = learned.train(KEY, x, y, mask)
    spoiled = learned.train(KEY, np.where(mask[:, None], x, np.inf), np.where(mask, y, np.nan), mask)
    np.testing.assert_array_equal(model.density(x).values, spoiled.density(x).values)

    band = learned.fit(model.density(x), y)
    covered = learned.predict(band, model.density(x)).contains(y)
    alone = jax.jit(jax.vmap(lambda x, y: learned.predict(band, model.density(x)).contains(y)[0]))(x, y)
    np.testing.assert_array_equal(alone, covered)


@pytest.mark.slow
def test_training_is_one_replication_of_a_sweep_with_any_number_of_rows():
    truth = MODELS["paper"]

    def experiment(key, rows):
        for_sample, for_model = jax.random.split(key)
        x, y = truth.sample(for_sample, 200)
        model = learned.train(for_model, x[:100], y[:100], jnp.arange(100) < rows)
        sets = learned.predict(learned.fit(model.density(x[100:150]), y[100:150]), model.density(x[150:]))
        return conditional_coverage(truth, sets, x[150:]).mean(), sets.length.mean()

    coverage, length = cops.sweep(experiment, KEY, 6, settings={"rows": [0, 3, 100]})
    assert (length[:, 0] > 0).all()  # With no rows it is the whole line, but not NaN.
    assert np.isfinite(length[:, 1:]).all()
    assert (np.abs(coverage[:, 1:].mean(axis=0) - 46 / 51) < 4 * 0.042 / np.sqrt(6)).all()


@pytest.mark.slow
def test_a_model_of_a_frame_in_float64_is_saved_and_pickled(rng, tmp_path):
    x, y = table(rng)
    frame = pd.DataFrame(np.float64(x) + 1e9, columns=["a", "b", "c"])
    with precision("float64"):
        model = learned.train(KEY, frame, np.float64(y) + 1e9)
        curves = model.density(frame)
        assert np.median(learned.predict(learned.fit(curves, np.float64(y) + 1e9), curves).length) < 0.6
        cops.save(tmp_path / "model", model)
        for twin in (cops.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
            again = pickle.loads(pickle.dumps(twin.density(frame[["c", "a", "b"]])))
            jax.tree.map(np.testing.assert_array_equal, again, curves)
    with pytest.raises(ValueError, match="float64"):
        model.density(frame)


def test_a_stored_model_gives_the_densities_that_it_gave():
    model = cops.load(STORED / "trained.cops")
    expected = np.load(STORED / "trained.npz")
    assert repr(model) == "TrainedModel(columns=1)"
    np.testing.assert_allclose(model.density(expected["x"]).score(expected["y"]), expected["scores"], rtol=2e-3)
    with pytest.raises(ValueError, match="1 column"):
        model.density(np.zeros((5, 2)))


def test_bad_tables_are_refused_with_their_cure(rng):
    x, y = table(rng)
    fifth = np.arange(ROWS) == 5
    for arguments, message in [
        ((x[:9], y[:9]), "at least 10"),
        ((x, y, fifth), "There are 1 row"),
        ((x, y[1:]), "one y for each row"),
        ((np.where(fifth[:, None], np.inf, x), y), "X at row 5, counting from 0, is infinite"),
        ((x, np.where(fifth, np.nan, y)), "y is nan at row 5"),
        ((np.float64(x) + 1e9, y), "float32 would move X"),
        ((["a"] * ROWS, y), "COPSRegressor"),
    ]:
        with pytest.raises(ValueError, match=message):
            learned.train(KEY, *arguments)
