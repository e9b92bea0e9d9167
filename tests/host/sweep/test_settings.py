"""Static settings, values that are added to a study, and the width of a batch."""

import functools
import json
import shutil

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._host.sweep import run
from cops_jax._host.sweep.batches import Layout
from cops_jax._host.sweep.tracing import trace
from cops_jax.simulation import MODELS
from tests.support import STORED

KEY = jax.random.key(7)
LAWS = {"normal": jax.random.normal, "uniform": jax.random.uniform}


def mean(key, n, shift, law):
    return LAWS[law](key, (n,)).mean() + jnp.float32(shift)


def study(replications=4, folder=None, **changes):
    settings = {"n": [3, 5], "shift": [0, 10], "law": ["normal"]} | changes
    return cops.sweep(mean, KEY, replications, settings=settings, static_argnames=("n", "law"), folder=folder)


@pytest.fixture
def batches(monkeypatch):
    """The traced values, replications and layout of each batch that is really run."""
    seen = []
    real = run.run_batch

    def spy(program, key, grid, indices, layout):
        seen.append(({name: values.tolist() for name, values in grid.items()}, indices.tolist(), layout))
        return real(program, key, grid, indices, layout)

    monkeypatch.setattr(run, "run_batch", spy)
    return seen


@pytest.mark.slow
def test_static_and_traced_settings_keep_the_order_of_their_axes():
    found = study(shift=[0, 10, 20], law=list(LAWS))
    assert found.shape == (4, 2, 3, 2)
    for i, n, shift, law in np.ndindex(found.shape):
        expected = mean(jax.random.fold_in(KEY, i), [3, 5][n], 10 * shift, list(LAWS)[law])
        np.testing.assert_allclose(found[i, n, shift, law], expected, rtol=1e-5)


def test_results_whose_shapes_vary_are_masked_where_they_have_no_entry():
    def experiment(key, bins):
        return {"by bin": jax.random.uniform(key, (bins,)), "flags": jnp.ones(bins, bool), "bins": jnp.int32(bins)}

    found = cops.sweep(experiment, KEY, 3, settings={"bins": np.array([1, 3])}, static_argnames="bins")
    assert type(found["bins"]) is np.ndarray
    assert found["flags"].sum(axis=2).tolist() == [[1, 3]] * 3
    assert found["by bin"].mask.tolist() == [[[False, True, True], [False] * 3]] * 3
    assert np.isnan(found["by bin"].data[:, 0, 1:]).all()
    np.testing.assert_array_equal(found["by bin"][2, 1], experiment(jax.random.fold_in(KEY, 2), 3)["by bin"])


def test_results_that_cannot_be_stacked_are_refused_before_anything_runs(batches):
    with pytest.raises(ValueError, match="cannot be stacked"):
        cops.sweep(jax.random.normal, KEY, 3, settings={"shape": [(2,), (2, 2)]}, static_argnames="shape")
    assert not batches


@pytest.mark.parametrize(
    ("experiment", "values"),
    [
        (lambda key, value: jax.random.normal(key, (value,)), [1, 2]),
        (lambda key, value: cops.uniform_bins(0, 1, value).assign(jax.random.uniform(key, (3,))), [1, 2]),
        (lambda key, value: LAWS[value](key), list(LAWS)),
        (lambda key, value: value.sample(key, 3), [MODELS["paper"]]),
    ],
)
def test_a_setting_that_cannot_be_traced_names_the_cure(experiment, values):
    with pytest.raises((TypeError, ValueError), match="static_argnames"):
        cops.sweep(experiment, KEY, 2, settings={"value": values})


def test_a_static_name_must_be_a_setting():
    with pytest.raises(ValueError, match=r"\['m'\], which settings lacks"):
        cops.sweep(mean, KEY, 2, settings={"n": [1]}, static_argnames="m")


@pytest.mark.slow
def test_added_values_keep_the_finished_work(tmp_path, batches):
    grown = {"n": [2, 3, 5], "shift": [10, 5, 0]}
    whole = study(6, **grown)
    study(folder=tmp_path)
    batches.clear()
    np.testing.assert_allclose(study(6, tmp_path, **grown), whole, rtol=1e-6)
    new_n = [([10, 5, 0], [0, 1, 2, 3, 4, 5])]
    old_n = [([10, 0], [4, 5]), ([5], [0, 1, 2, 3, 4, 5])]
    assert [(grid["shift"], indices) for grid, indices, _ in batches] == new_n + 2 * old_n

    batches.clear()
    np.testing.assert_allclose(study(3, tmp_path, n=[5, 2], shift=[5]), whole[:3, ::-2, 1:2], rtol=1e-6)
    assert not batches


def test_a_value_that_turns_integers_into_floats_keeps_the_finished_work(tmp_path):
    before = study(folder=tmp_path)
    np.testing.assert_array_equal(study(folder=tmp_path, shift=[0, 10, 0.5])[:, :, :2], before)
    assert sum(len(json.loads(np.load(path)["manifest.json"])["cells"]) for path in tmp_path.glob("batch*")) == 6


def test_a_replaced_value_or_a_changed_part_is_refused(tmp_path, monkeypatch):
    study(folder=tmp_path)
    with pytest.raises(ValueError, match=r"settings changed\. To add values of 'n', keep 5 among"):
        study(folder=tmp_path, n=[3, 7])
    monkeypatch.setitem(LAWS, "normal", jax.random.uniform)
    with pytest.raises(ValueError, match="the experiment changed"):
        study(folder=tmp_path, n=[3, 5, 7])


def test_functions_that_look_alike_are_never_mixed_up(tmp_path):
    laws = [lambda key: jax.random.normal(key), lambda key: jax.random.uniform(key)]
    sweep = functools.partial(cops.sweep, lambda key, law: law(key), KEY, 3, static_argnames="law", folder=tmp_path)
    found = sweep(settings={"law": laws})
    np.testing.assert_array_equal(sweep(settings={"law": laws}), found)
    with pytest.raises(ValueError, match="the experiment changed"):
        sweep(settings={"law": laws[::-1]})


def scaled(key, scale, shift):
    return scale * jax.random.normal(key, (2,)) + jnp.float32(shift)


def test_a_version_1_folder_takes_added_values(tmp_path, batches):
    """It holds 5 replications at the scales 1 and 3, and the shifts 0, 1 and 2."""
    folder = shutil.copytree(STORED / "sweep-with-settings", tmp_path / "sweep")
    sweep = functools.partial(cops.sweep, scaled, KEY, 5)
    settings = {"scale": [1.0, 2.0, 3.0], "shift": [0, 1, 2]}
    whole = sweep(settings=settings)
    np.testing.assert_allclose(sweep(settings=settings, folder=folder), whole, atol=1e-6)
    (added,) = {path.name for path in folder.iterdir()} - {
        path.name for path in (STORED / "sweep-with-settings").iterdir()
    }
    assert json.loads(np.load(folder / added)["manifest.json"])["cells"] == [["2", "0"], ["2", "1"], ["2", "2"]]
    with pytest.raises(ValueError, match="settings changed"):
        sweep(settings=settings | {"scale": [1.0, 2.0]}, folder=folder)


@pytest.mark.slow
def test_a_released_folder_of_counts_resumes_though_the_ends_of_sets_have_moved(tmp_path):
    def misses(key, alpha):
        y = jax.random.normal(key, (20_100,))
        band = cops.fit(jnp.zeros(100), y[:100], bandwidth=0.5)
        return (~cops.predict(band, jnp.zeros(20_000), alpha).contains(y[100:])).sum()

    folder = shutil.copytree(STORED / "release3/sweep-of-misses", tmp_path / "sweep")
    with pytest.warns(UserWarning, match="all are kept"):
        found = cops.sweep(functools.partial(misses, alpha=0.1), KEY, 20, folder=folder)
    np.testing.assert_array_equal(found, np.load(folder / "batch-0000000000.npz")["leaf0"])
    with pytest.raises(ValueError, match="output changed"):
        cops.sweep(functools.partial(misses, alpha=0.12), KEY, 20, folder=folder)


def test_the_stored_version_2_folder_resumes(tmp_path):
    folder = shutil.copytree(STORED / "sweep-with-static-settings", tmp_path / "sweep")
    np.testing.assert_allclose(study(folder=folder), study(), atol=1e-6)
    assert len(list(folder.iterdir())) == len(list((STORED / "sweep-with-static-settings").iterdir()))


def fused(key):
    """Its largest traced array takes 4 MB, and its compiled program next to nothing."""
    values = jax.random.uniform(key, (1024,))
    return (values[:, None] + values[None])[3, 4]


def held(key):
    """Its compiled program holds several times its largest traced array."""
    draws = jax.random.uniform(key, (4096,))
    return jax.lax.sort((draws, *(draws**power for power in range(2, 18))))


@pytest.mark.slow
def test_an_accelerators_width_follows_the_compiled_programs_memory(monkeypatch, batches):
    monkeypatch.setenv("COPS_JAX_PLAN", "accelerator")
    monkeypatch.setattr("cops_jax._host.sweep.batches._ASSUMED_BYTES", 2**25)

    def width(experiment, **options):
        cops.sweep(experiment, KEY, 100, **options)
        return batches[-1][2].width

    assert width(fused) == 100
    assert width(fused, batch_size=10) == 10
    assert 8 <= width(held) <= 2**23 // (17 * 4 * 4096)
    assert width(held) < width(held, batch_size=100) <= 2**25 // (17 * 4 * 4096)


@pytest.mark.parametrize("batch_size", [None, 4096])
@pytest.mark.parametrize("power", [0.5, 1, 1.5, 3])
def test_the_chosen_width_was_found_to_fit_however_memory_grows(power, batch_size):
    summary = trace(fused, KEY, {}).summary
    free = 8 * summary.largest_array
    tried = {}

    def bytes_of(candidate):
        return tried.setdefault(candidate.width, int(free / 2000 * candidate.width**power))

    chosen = Layout.for_memory(tuple(jax.devices()[:1]), 10**6, batch_size, summary, free, bytes_of)
    assert tried[chosen.width] <= free * (0.8 if batch_size else 0.25)
    assert len(tried) <= 5
