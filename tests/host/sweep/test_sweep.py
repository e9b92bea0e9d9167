import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._host.sweep import run
from cops_jax._host.sweep.batches import Layout, usable_devices
from cops_jax._host.sweep.tracing import trace
from tests.support import ROOT, STORED
from tests.support.sweep_worker import band_length, experiment

KEY = jax.random.key(7)
WORKER = [sys.executable, str(ROOT / "tests/support/sweep_worker.py")]


def expected(function=experiment, replications=23):
    return jax.vmap(lambda i: function(jax.random.fold_in(KEY, i)))(jnp.arange(replications))


def assert_right(found):
    np.testing.assert_array_equal(found["key"], expected()["key"])
    np.testing.assert_array_equal(found["flag"], expected()["flag"])
    np.testing.assert_allclose(found["draw"], expected()["draw"], rtol=1e-6)


def with_devices(count):
    return os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}


@pytest.fixture
def computed(monkeypatch):
    """The replications that are really run."""
    seen = []
    real = run.run_batch

    def spy(experiment, key, grid, indices, layout):
        seen.extend(indices.tolist())
        return real(experiment, key, grid, indices, layout)

    monkeypatch.setattr(run, "run_batch", spy)
    return seen


@pytest.mark.parametrize("batch_size", [None, 1, 5, 100])
def test_keys_do_not_depend_on_batches(batch_size):
    assert_right(cops.sweep(experiment, KEY, 23, batch_size=batch_size))


def test_a_grid_of_settings_is_traced_once_and_shares_keys():
    @chex.assert_max_traces(n=1)
    def mean(key, n, shift):
        return jnp.mean(jax.random.normal(key, (9,)), where=jnp.arange(9) < n) + shift

    found = cops.sweep(mean, jax.random.PRNGKey(7), 7, settings={"n": [1, 9], "shift": [0.0, 1, 2]}, batch_size=3)
    draws = np.asarray(expected(lambda key: jax.random.normal(key, (9,)), 7))
    np.testing.assert_allclose(found, np.stack([draws[:, 0], draws.mean(1)], 1)[..., None] + [0, 1, 2], atol=1e-6)


def test_progress_is_shown_on_request(capsys):
    cops.sweep(experiment, KEY, 23, batch_size=5)
    assert capsys.readouterr().err == ""
    cops.sweep(experiment, KEY, 23, batch_size=5, progress=True)
    assert "23/23" in capsys.readouterr().err


@pytest.mark.slow
def test_several_devices_and_the_users_own_mesh(tmp_path):
    subprocess.run([*WORKER, "devices", tmp_path], env=with_devices(3), check=True, timeout=300)
    with np.load(tmp_path / "out.npz") as found:
        assert_right(found)
        np.testing.assert_allclose(found["length"], expected(band_length, 5)["length"], atol=0.01)
        np.testing.assert_array_equal(found["meshed"], np.broadcast_to(found["key"], (6, 23, 2)))


@pytest.mark.slow
def test_two_hosts_must_agree_and_resume_from_the_leaders_folder(tmp_path):
    isolated = ["unshare", "--map-root-user", "--net", "sh", "-c"]
    up = "ip link set lo up"
    if not shutil.which("unshare") or subprocess.run([*isolated, up], capture_output=True, check=False).returncode:
        pytest.skip("needs a network namespace, so that the hosts can reach only loopback")
    cops.sweep(experiment, KEY, 23, batch_size=5, folder=tmp_path / "0")
    for path in sorted((tmp_path / "0").glob("batch-*"))[1:4]:
        path.unlink()
    host = f"timeout 200 {shlex.join([*WORKER, 'hosts', str(tmp_path)])}"
    subprocess.run([*isolated, f"{up} || exit; {host} 0 & {host} 1 && wait $!"], env=with_devices(2), check=True)
    for name in ("out0.npz", "out1.npz"):
        with np.load(tmp_path / name) as found:
            assert_right(found)
            assert found["refused"].tolist() == ["key", "settings", "experiment", "number of replications"]
    assert not (tmp_path / "1").exists()


@pytest.mark.slow
def test_a_killed_sweep_resumes_to_the_same_result(tmp_path, computed):
    assert subprocess.run([*WORKER, "killed", tmp_path], check=False, timeout=300).returncode == -signal.SIGKILL
    assert_right(cops.sweep(experiment, KEY, 23, batch_size=4, folder=tmp_path))
    assert computed == list(range(10, 23))


def test_a_damaged_file_loses_nothing_else(tmp_path, computed):
    cops.sweep(experiment, KEY, 23, batch_size=5, folder=tmp_path)
    for path in (sorted(tmp_path.glob("batch-*"))[2], tmp_path / "sweep.json"):
        path.write_bytes(path.read_bytes()[:50])
    computed.clear()
    with pytest.warns(UserWarning, match="damaged"):
        assert_right(cops.sweep(experiment, KEY, 23, batch_size=5, folder=tmp_path))
    assert computed == list(range(10, 15))


def scaled(factor):
    return lambda key, shift: jnp.asarray(factor) * jax.random.normal(key, (2,)) + shift


def test_a_folder_from_another_sweep_is_refused(tmp_path, monkeypatch):
    same = {"experiment": scaled([1.0, 2]), "key": KEY, "replications": 6, "settings": {"shift": [0.0]}}
    first = cops.sweep(**same, folder=tmp_path)
    changes = [{"experiment": scaled([1.0, 3])}, {"key": jax.random.key(8)}]
    for change in [*changes, {"settings": {"shift": [1.0]}}]:
        with pytest.raises(ValueError, match=f"different sweep: .*{next(iter(change))}"):
            cops.sweep(**same | change, folder=tmp_path)

    monkeypatch.setattr(run, "_software", lambda: "a later release")
    np.testing.assert_array_equal(cops.sweep(**same, folder=tmp_path), first)
    with pytest.raises(ValueError, match="different sweep"):
        cops.sweep(**same | changes[0], folder=tmp_path)


def test_a_version_1_folder_still_resumes_and_grows(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    assert json.loads(before["sweep.json"])["version"] == 1
    assert_right(cops.sweep(experiment, KEY, 23, batch_size=5, folder=folder))
    assert {path.name for path in folder.iterdir()} - set(before) == {"batch-0000000015.npz", "batch-0000000020.npz"}
    assert all((folder / name).read_bytes() == data for name, data in before.items())
    found = cops.sweep(experiment, KEY, 30, batch_size=5, folder=folder)
    np.testing.assert_array_equal(found["key"], expected(replications=30)["key"])


def test_a_folder_of_other_files_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(ValueError, match="not from a sweep"):
        cops.sweep(experiment, KEY, 3, folder=tmp_path)


@pytest.mark.parametrize(
    ("work", "threads"),
    [
        (lambda a: jnp.linalg.lstsq(a, a[0])[0], 1),
        (lambda a: jnp.linalg.solve(a, a[0]), 1),
        (jax.jit(jnp.linalg.cholesky), 1),
        (lambda a: jnp.linalg.qr(a)[1], 1),
        (lambda a: jax.scipy.linalg.solve_triangular(a, a[0]), 1),
        (lambda a: a @ a, 3),
        (jnp.sqrt, 3),
        (lambda a: band_length(jax.random.key(a[0, 0].astype(int))), 3),
    ],
)
def test_linear_algebra_gets_no_threads_in_which_it_could_hang(work, threads, monkeypatch):
    monkeypatch.setattr("cops_jax._host.sweep.batches.usable_cores", lambda: 3)
    program = trace(lambda key: work(jax.random.normal(key, (4, 4))), KEY, {})
    assert Layout.for_cache(tuple(jax.devices("cpu")[:1]), 100, None, program.summary).threads == threads


@pytest.mark.parametrize(
    ("work", "platform", "used"),
    [(jnp.linalg.inv, "cpu", [0, 2]), (jnp.linalg.inv, "gpu", [0, 1, 2, 3]), (jnp.square, "cpu", [0, 1, 2, 3])],
)
def test_linear_algebra_gets_one_cpu_device_on_each_host(work, platform, used):
    devices = tuple(SimpleNamespace(id=number, platform=platform, process_index=number // 2) for number in range(4))
    program = trace(lambda key: work(jax.random.normal(key, (4, 4))), KEY, {})
    assert [device.id for device in usable_devices(devices, program.summary)] == used


def test_threads_change_no_result(monkeypatch, dtype):
    def draw(key):
        return jax.random.normal(key, (3,))

    alone = cops.sweep(draw, KEY, 23, batch_size=10)
    monkeypatch.setattr("cops_jax._host.sweep.batches.usable_cores", lambda: 3)
    monkeypatch.setattr("cops_jax._host.threads.usable_cores", lambda: 3)
    in_threads = cops.sweep(draw, KEY, 23, batch_size=10)
    assert in_threads.dtype == dtype
    np.testing.assert_allclose(in_threads, alone, rtol=1e-6)
