"""The command line looks after its own cache of compiled code, and touches no other file."""

import os
import sys

import pytest
from jax._src.compilation_cache import compress_executable

from cops_jax._cli import process


def entry(folder, number, content):
    path = folder / f"jit_run-{number:064x}-cache"
    path.write_bytes(content)
    return path


def test_a_cut_entry_is_removed_even_after_it_passed_a_check(tmp_path, rng):
    packed = compress_executable(rng.bytes(1000))
    whole = entry(tmp_path, 1, packed)
    cut = entry(tmp_path, 2, packed)
    process.remove_damaged(tmp_path)
    assert cut.exists()
    cut.write_bytes(packed[:500])
    empty = entry(tmp_path, 3, b"")
    process.remove_damaged(tmp_path)
    assert [path.exists() for path in (whole, cut, empty)] == [True, False, False]


def test_the_entries_that_were_used_last_are_kept(tmp_path):
    paths = [entry(tmp_path, number, bytes(100)) for number in range(4)]
    for path, used in zip(paths, [40, 10, 30, 20], strict=True):
        os.utime(path, (used, 1))
    process.trim(tmp_path, 250)
    assert [path.exists() for path in paths] == [True, False, True, False]


def test_other_files_stay(tmp_path):
    (tmp_path / "my-cache").write_text("the user's own")
    (tmp_path / f"link-{0:064x}-cache").symlink_to(tmp_path / "my-cache")
    (tmp_path / f"folder-{0:064x}-cache").mkdir()
    before = set(tmp_path.iterdir())
    process.remove_damaged(tmp_path)
    process.trim(tmp_path, 0)
    assert before <= set(tmp_path.iterdir())


@pytest.mark.skipif(sys.platform != "linux", reason="the home folder comes from HOME or the list of users")
def test_with_no_home_there_is_no_cache(tmp_path, monkeypatch):
    def no_such_user(_):
        raise KeyError

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.delenv("XDG_CACHE_HOME")
    monkeypatch.setattr("pwd.getpwuid", no_such_user)
    assert process.own_folder() is None
    assert not os.listdir()
