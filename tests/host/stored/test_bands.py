import io
import json
import os
import stat
import tracemalloc
import zipfile

import jax
import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from cops_jax._host.stored import bands as _storage
from tests.support import STORED, reference
from tests.support.checks import OWN_KERNELS, precision

X = np.linspace(0, 1, 40, dtype="float32")
Y = (np.arange(40) * 7 % 11 / 4 + X).astype("float32")


@pytest.mark.slow
@pytest.mark.parametrize("score", ["local", "joint", "conditional"])
def test_version_1_files_still_open(score):
    """Each holds X and Y, two bins cut at 0.5, h = 0.4 and 0.6, and h_x = 0.3 where the score has one."""
    band = cops.load(STORED / f"{score}.cops")
    grid = np.linspace(-1, 5, 25)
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
    whole = (STORED / "local.cops").read_bytes()
    path = tmp_path / "band.npz"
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
    with pytest.raises(ValueError, match=r"version 5.*Upgrade"):
        cops.load(rewritten(path, {"version": 5}))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail(file, *_):
        file.write(b"half")
        raise OSError("disk full")

    (tmp_path / "band").write_text("old")
    monkeypatch.setattr(_storage, "write_archive", fail)
    with pytest.raises(OSError, match="disk full"):
        cops.save(tmp_path / "band", cops.load(STORED / "local.cops"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"band": "old"}


def npy(array, shape=None):
    """The bytes of a .npy file, which may claim another shape."""
    array = np.asarray(array)
    file = io.BytesIO()
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": shape or array.shape}
    np.lib.format.write_array_header_1_0(file, header)
    return file.getvalue() + array.tobytes()


def altered(path, manifest=None, **members):
    """The stored local band, with other members and valid checksums."""
    with zipfile.ZipFile(STORED / "local.cops") as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        contents = {name: old.read(name) for name in old.namelist()}
        contents["manifest.json"] = json.dumps(json.loads(contents["manifest.json"]) | (manifest or {}))
        for name, data in (contents | {f"{name}.npy": data for name, data in members.items()}).items():
            new.writestr(name, data)
    return path


UNSORTED = {"edges0": npy(np.float32([0.7, 0.2])), "bandwidth": npy(np.float32([0.4, 0.6, 0.5]))}
FAULTS = {
    "NaN bounds": ({"bounds": npy(np.float32([np.nan, 9]))}, "bounds"),
    "reversed bounds": ({"bounds": npy(np.float32([9, -9]))}, "bounds"),
    "bounds that y leaves": ({"bounds": npy(np.float32([0, 1]))}, "outside the bounds"),
    "unsorted edges": (UNSORTED, "edges"),
    "a NaN edge": ({"edges0": npy(np.float32([np.nan]))}, "edges"),
    "edges for too many boxes": ({"edges0": npy(np.float32([[0.5], [0.1]]))}, "edges0 has the shape"),
    "integer y": ({"y": npy(Y.astype("int32"))}, "y is int32"),
    "a huge shape": ({"y": npy(Y, (2**45,))}, "shape"),
    "a short shape": ({"y": npy(Y, (30,)), "bin": npy(np.int32(X >= 0.5), (30,))}, "shape"),
    "rows ranked in another bin": ({"ranked_in": npy(np.int32(X < 0.5))}, "two bins"),
    "too many names": ({"manifest": {"columns": ["a", "b"]}}, "columns"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_well_formed_archive_with_impossible_contents_is_refused(tmp_path, fault):
    members, cause = FAULTS[fault]
    with pytest.raises(ValueError, match=f"damaged: .*{cause}"):
        cops.load(altered(tmp_path / "band", **members))


def test_a_big_endian_file_gives_the_same_band(tmp_path):
    path = altered(tmp_path / "band", y=npy(Y.astype(">f4")), bin=npy((X >= 0.5).astype(">i4")))
    assert_same(cops.load(path), cops.load(STORED / "local.cops"))


def test_a_flagged_band_opens_with_the_bounds_that_flagged_it(tmp_path):
    assert cops.load(altered(tmp_path / "band", {"invalid": True}, bounds=npy(np.float32([9, np.nan])))).invalid


def test_a_foreign_file_is_not_unpacked(tmp_path):
    big = np.zeros(2**22)
    np.savez_compressed(tmp_path / "plain.npz", y=big)
    for path in (tmp_path / "plain.npz", altered(tmp_path / "other", {"format": "other"}, y=npy(big))):
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match="not a cops_jax band"):
                cops.load(path)
            assert tracemalloc.get_traced_memory()[1] < big.nbytes / 10
        finally:
            tracemalloc.stop()


def test_saving_and_loading_make_only_explicit_transfers(tmp_path):
    band = cops.load(STORED / "local.cops")
    with jax.transfer_guard("disallow"):
        cops.save(tmp_path / "band", band)
        again = cops.load(tmp_path / "band")
    assert_same(again, band)


@pytest.mark.parametrize(("old", "draft", "new"), [(0o600, 0o600, 0o600), (0o640, 0o600, 0o640), (None, 0o644, 0o644)])
def test_a_private_file_stays_private_while_it_is_replaced(tmp_path, monkeypatch, request, old, draft, new):
    path = tmp_path / "band"
    seen = []
    umask = os.umask(0o022)
    request.addfinalizer(lambda: os.umask(umask))
    if old:
        path.touch(old)
    monkeypatch.setattr(_storage, "write_archive", lambda file, *_: seen.append(os.fstat(file.fileno()).st_mode))
    cops.save(path, cops.load(STORED / "local.cops"))
    assert [stat.S_IMODE(mode) for mode in (*seen, path.stat().st_mode)] == [draft, new]


@pytest.mark.parametrize("name", ["\u5e26" * 80 + ".cops", "\U00020000" * 63 + "abc"], ids=["245 bytes", "255 bytes"])
def test_any_name_that_the_disk_takes_can_be_saved(tmp_path, name):
    band = cops.load(STORED / "local.cops")
    cops.save(tmp_path / name, band)
    assert_same(cops.load(tmp_path / name), band)
