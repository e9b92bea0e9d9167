"""A sweep loses no file, and never passes off old or repeated results as new."""

import errno
import functools
import io
import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import cops_jax as cops
from cops_jax._host.sweep import batches, checkpoints, run

KEY = jax.random.key(7)
SHIFT = 0.0


def draw(key):
    return jax.random.uniform(key)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def upgrade(monkeypatch):
    monkeypatch.setattr(run, "_software", lambda: "a later release")


@pytest.mark.parametrize("name", ["batch-0.npz", "batch-0000000000.npz", "sweep.json"])
def test_a_users_file_with_a_name_like_ours_is_left_alone(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        np.savez(file, mine=[1, 2])
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="not from a sweep"):
        cops.sweep(draw, KEY, 10, batch_size=5, folder=tmp_path)
    assert contents(tmp_path) == before


def test_files_put_into_a_sweeps_folder_are_left_alone(tmp_path):
    whole = cops.sweep(draw, KEY, 10, batch_size=5, folder=tmp_path)
    for name in ("batch-0.npz", "batch-0000000005.npz"):
        np.savez(tmp_path / name, mine=[1, 2])
    before = contents(tmp_path)
    with pytest.warns(UserWarning, match="batch-0000000005.npz"):
        np.testing.assert_array_equal(cops.sweep(draw, KEY, 10, batch_size=5, folder=tmp_path), whole)
    after = contents(tmp_path)
    assert before.items() < after.items()
    np.testing.assert_array_equal(cops.sweep(draw, KEY, 10, batch_size=5, folder=tmp_path), whole)
    assert contents(tmp_path) == after


@pytest.mark.parametrize("good_reads", [0, 6])
def test_a_read_error_deletes_nothing(tmp_path, monkeypatch, good_reads):
    class Flaky(io.BytesIO):
        reads = 0

        def read(self, size=-1):
            self.reads += 1
            if self.reads > good_reads:
                raise OSError(errno.EIO, "Input/output error")
            return super().read(size)

    def flaky_open(path, *arguments, real=Path.open, **options):
        return Flaky(before[path.name]) if path.suffix == ".npz" else real(path, *arguments, **options)

    cops.sweep(draw, KEY, 10, batch_size=5, folder=tmp_path)
    before = contents(tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(Path, "open", flaky_open)
        with pytest.raises(OSError, match="Input/output"):
            cops.sweep(draw, KEY, 10, batch_size=5, folder=tmp_path)
    assert contents(tmp_path) == before


def shifted(key):
    return draw(key) + SHIFT


def add_shift(value, _=None):
    return value + SHIFT, None


def host_shift(value):
    return np.asarray(value) + np.float32(SHIFT)


def through_callback(key):
    shape = jax.ShapeDtypeStruct((), "float32")
    return jax.pure_callback(lambda value: host_shift(value), shape, draw(key), vmap_method="expand_dims")


class Shifter:
    def __call__(self, key):
        return shifted(key)


JITTED = jax.jit(shifted)
READERS = {
    "plain": shifted,
    "jitted": JITTED,
    "a jitted object": jax.jit(Shifter()),
    "a jitted helper under vmap": lambda key: jax.vmap(JITTED)(key[None])[0],
    "a loop body": lambda key: lax.scan(add_shift, draw(key), length=1)[0],
    "a callback": through_callback,
}


@pytest.mark.parametrize("reader", READERS)
def test_a_changed_global_gives_new_results_or_refuses_the_folder(tmp_path, monkeypatch, reader):
    before = cops.sweep(READERS[reader], KEY, 5, folder=tmp_path)
    monkeypatch.setitem(globals(), "SHIFT", 100.0)
    with pytest.raises(ValueError, match="different sweep: the experiment"):
        cops.sweep(READERS[reader], KEY, 5, folder=tmp_path)
    np.testing.assert_allclose(cops.sweep(READERS[reader], KEY, 5), before + 100, rtol=1e-6)


def test_an_array_changed_in_place_gives_new_results():
    table = np.zeros(3, "float32")

    def experiment(key):
        return draw(key) + table

    before = cops.sweep(experiment, KEY, 5)
    table[1] = 100
    np.testing.assert_allclose(cops.sweep(experiment, KEY, 5) - before, [[0, 100, 0]] * 5, atol=1e-4)


def test_callbacks_that_differ_only_in_their_closure_share_no_code():
    def adding(amount):
        shape = jax.ShapeDtypeStruct((), "float32")
        return lambda key: jax.pure_callback(
            lambda v: v + np.float32(amount), shape, draw(key), vmap_method="sequential"
        )

    np.testing.assert_allclose(cops.sweep(adding(100), KEY, 5), cops.sweep(adding(0), KEY, 5) + 100, rtol=1e-6)


@pytest.mark.parametrize("reader", READERS)
def test_an_unchanged_experiment_is_not_compiled_again(monkeypatch, reader):
    before = cops.sweep(READERS[reader], KEY, 5)
    monkeypatch.setattr(batches, "_step", lambda *_: pytest.fail("compiled again"))
    assert (cops.sweep(READERS[reader], jax.random.key(8), 5) != before).all()


def hits(rate, key):
    return draw(key) < rate


def test_after_an_upgrade_a_changed_rate_is_refused(tmp_path, monkeypatch):
    old = functools.partial(hits, 0.9)
    new = functools.partial(hits, 0.95)
    before = cops.sweep(old, KEY, 300, batch_size=100, folder=tmp_path)
    upgrade(monkeypatch)
    for batch_size in (2, 300):
        with pytest.raises(ValueError, match="output changed"):
            cops.sweep(new, KEY, 300, batch_size=batch_size, folder=tmp_path)
    with pytest.warns(UserWarning, match="cannot check .* 256 were run again"):
        np.testing.assert_array_equal(cops.sweep(old, KEY, 300, batch_size=100, folder=tmp_path), before)


def test_after_an_upgrade_one_changed_entry_is_refused_and_rounding_is_not(tmp_path, monkeypatch):
    def scaled(first):
        return lambda key: jax.random.normal(key, (20,)) * jnp.ones(20).at[0].set(first)

    before = cops.sweep(scaled(1), KEY, 5, folder=tmp_path)
    upgrade(monkeypatch)
    np.testing.assert_array_equal(cops.sweep(scaled(1 + 1e-5), KEY, 5, folder=tmp_path), before)
    with pytest.raises(ValueError, match="output changed"):
        cops.sweep(scaled(1.01), KEY, 5, folder=tmp_path)


def test_on_another_cpu_constants_may_round_otherwise_but_not_change(tmp_path, monkeypatch):
    def scaled(factor):
        return lambda key: draw(key) * np.float32(factor)

    before = cops.sweep(scaled(1.5), KEY, 5, folder=tmp_path)
    with pytest.raises(ValueError, match="experiment changed"):
        cops.sweep(scaled(1.5000001), KEY, 5, folder=tmp_path)
    monkeypatch.setattr(checkpoints, "host_arithmetic", lambda: "another")
    np.testing.assert_array_equal(cops.sweep(scaled(1.5000001), KEY, 5, folder=tmp_path), before)
    with pytest.raises(ValueError, match="output changed"):
        cops.sweep(scaled(1.6), KEY, 5, folder=tmp_path)


def test_a_callback_that_cannot_be_checked_in_full_warns(tmp_path):
    before = cops.sweep(through_callback, KEY, 300, folder=tmp_path)
    with pytest.warns(UserWarning, match="cannot check .* outside JAX"):
        np.testing.assert_array_equal(cops.sweep(through_callback, KEY, 300, folder=tmp_path), before)


def test_a_batch_from_another_sweep_is_refused(tmp_path):
    cops.sweep(draw, KEY, 5, folder=tmp_path / "a")
    cops.sweep(draw, jax.random.key(8), 10, batch_size=5, folder=tmp_path / "b")
    shutil.copy(tmp_path / "b" / "batch-0000000005.npz", tmp_path / "a")
    with pytest.raises(ValueError, match="the key changed"):
        cops.sweep(draw, KEY, 10, batch_size=5, folder=tmp_path / "a")


def test_a_folder_serves_more_replications_and_fewer(tmp_path, monkeypatch):
    sweep = functools.partial(cops.sweep, draw, KEY, batch_size=70)
    computed = []
    real = run.run_batch
    whole = sweep(600)
    sweep(300, folder=tmp_path)
    monkeypatch.setattr(run, "run_batch", lambda *given: computed.extend(given[3]) or real(*given))
    for count in (600, 100, 600):
        np.testing.assert_array_equal(sweep(count, folder=tmp_path), whole[:count])
    assert computed == list(range(300, 600))


@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_rbg_keys_give_the_same_results_for_any_batch_size(generator):
    key = jax.random.key(7, impl=generator)
    expected = [draw(jax.random.fold_in(key, i)) for i in range(6)]
    for batch_size in (4, 6):
        np.testing.assert_array_equal(cops.sweep(draw, key, 6, batch_size=batch_size), expected)


def ignoring(key):
    jax.random.split(key)
    return jnp.asarray(np.random.default_rng(0).normal())


@pytest.mark.parametrize(
    ("experiment", "cause"),
    [
        (ignoring, "ignores its key.*np.random"),
        (jax.jit(ignoring), "ignores its key.*np.random"),
        (lambda key: draw(key) + np.random.normal(), "draws from np.random"),  # noqa: NPY002
    ],
)
def test_draws_that_bypass_the_key_warn(experiment, cause):
    with pytest.warns(UserWarning, match=cause) as caught:
        cops.sweep(experiment, KEY, 3)
    assert caught[0].filename == __file__


def test_strict_modes(tmp_path):
    def experiment(key, scale):
        return scale * draw(key)

    scales = jnp.array([1.0, 2.0])
    legacy = jax.random.PRNGKey(7)
    expected = cops.sweep(draw, KEY, 5)[:, None] * [1, 2]
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        for key in (KEY, legacy):
            found = cops.sweep(experiment, key, 5, settings={"scale": scales}, folder=tmp_path)
            np.testing.assert_array_equal(found, expected)
