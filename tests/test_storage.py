import json
import zipfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from cops_jax import _storage
from tests import reference
from tests.checks import OWN_KERNELS, precision

STORED = Path(__file__).with_name("stored")
X = np.linspace(0, 1, 40, dtype="float32")
Y = (np.arange(40) * 7 % 11 / 4 + X).astype("float32")


@pytest.mark.parametrize("score", ["local", "joint", "conditional"])
def test_version_1_files_still_open(score):
    """Each holds X and Y, two bins cut at 0.5, h = 0.4 and 0.6, and h_x = 0.3 where the score has one."""
    band, grid = cops.load(STORED / f"{score}.cops"), np.linspace(-1, 5, 25)
    assert (band.score, band.counts.tolist(), band.columns) == (score, [20, 20], ("dose",))
    right = X >= 0.5
    options = {} if score == "local" else {"ranked": right, "score": score, "x": X, "query": 0.8, "x_h": 0.3}
    expected = reference.p_values(Y[right] if score == "local" else Y, grid, 0.6, **options)
    np.testing.assert_allclose(cops.p_value_grid(band, [0.8], grid)[0], expected, rtol=1e-6)


def assert_same(first, second):
    assert repr(first) == repr(second)
    for a, b in zip(*map(jax.tree.leaves, (first, second)), strict=True):
        np.testing.assert_array_equal(a, b, strict=True)


def test_every_kind_of_partition_and_option_comes_back(tmp_path):
    frame = pd.DataFrame({"a": X, "b": Y})
    for band in (
        cops.fit(frame, Y, cops.quantile_bins(frame, 2), 0.5, "epanechnikov", bounds=(0, 9), ranked=X < 0.9),
        cops.fit(X > 0.5, Y, cops.label_bins(3), 0.5, mask=X < 0.9),
    ):
        cops.save(tmp_path / "band", band)
        assert_same(cops.load(tmp_path / "band"), band)
    assert [path.name for path in tmp_path.iterdir()] == ["band"]


def test_float64_is_never_lost_silently(tmp_path):
    with precision("float64"):
        band = cops.fit(X, 1e9 + Y.astype(float), bandwidth=0.5)
        cops.save(tmp_path / "band", band)
        assert_same(cops.load(tmp_path / "band"), band)
    with pytest.raises(ValueError, match="jax_enable_x64"):
        cops.load(tmp_path / "band")


def test_an_own_kernel_must_be_passed_again(tmp_path):
    band = cops.fit(X, Y, bandwidth=0.5, kernel=OWN_KERNELS["triangle"])
    cops.save(tmp_path / "band", band)
    assert_same(cops.load(tmp_path / "band", kernel=OWN_KERNELS["triangle"]), band)
    for kernel in (None, OWN_KERNELS["box"]):
        with pytest.raises(ValueError, match="Pass that same one"):
            cops.load(tmp_path / "band", kernel=kernel)


def rewritten(path, change, leave_out=None):
    with zipfile.ZipFile(STORED / "local.cops") as old, zipfile.ZipFile(path, "w") as new:
        new.writestr("manifest.json", json.dumps(json.loads(old.read("manifest.json")) | change))
        for name in set(old.namelist()) - {"manifest.json", leave_out}:
            new.writestr(name, old.read(name))
    return path


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    whole, path = (STORED / "local.cops").read_bytes(), tmp_path / "band.npz"
    flipped = whole.replace(Y[5].tobytes(), Y[6].tobytes())
    for data in (b"", b"x,y\n1,2\n", whole[: len(whole) // 2], whole[:-5], flipped):
        path.write_bytes(data)
        with pytest.raises(ValueError, match="not a cops_jax band, or is cut short"):
            cops.load(path)
    np.savez(tmp_path / "other.npz", y=np.array([{}], object))
    for foreign in (
        tmp_path / "other.npz",
        rewritten(path, {}, "y.npy"),
        rewritten(tmp_path / "b", {"score": "joint"}),
    ):
        with pytest.raises(ValueError, match="not a cops_jax band"):
            cops.load(foreign)
    with pytest.raises(ValueError, match=r"version 2.*Upgrade"):
        cops.load(rewritten(path, {"version": 2}))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, *_):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "band").write_text("old")
    monkeypatch.setattr(_storage, "write_archive", fail)
    with pytest.raises(OSError, match="disk full"):
        cops.save(tmp_path / "band", cops.load(STORED / "local.cops"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"band": "old"}
