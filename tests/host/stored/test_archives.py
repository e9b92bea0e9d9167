"""No flipped bit in a file changes what is read from it, and a stream is written as it is."""

import io
import os
import zipfile

import numpy as np
import pytest

from cops_jax._host.files import Archive, DamagedArchiveError, replacing, write_archive
from tests.support import STORED

FILES = ["band1.cops", "band2.cops", "curves.cops", "stream.cops", "sparse.cops", "sweep/batch-0000000000.npz"]


def content(data, names):
    archive = Archive(io.BytesIO(data))
    return archive.manifest, {name: archive[name].tobytes() for name in names if name in archive}


def assert_refused_or_whole(data, places, bits):
    names = [name.removesuffix(".npy") for name in zipfile.ZipFile(io.BytesIO(data)).namelist()[1:]]
    expected = content(data, names)
    refused = 0
    for place in places:
        for bit in bits:
            try:
                found = content(data[:place] + bytes([data[place] ^ 1 << bit]) + data[place + 1 :], names)
            except DamagedArchiveError:
                refused += 1
            else:
                assert found == expected, (place, bit)
    assert refused


def test_every_bit_of_a_small_archive():
    write_archive(file := io.BytesIO(), {"version": 1}, {"bin": np.arange(2), "ranked_in": np.arange(2)})
    assert_refused_or_whole(file.getvalue(), range(len(file.getvalue())), range(8))


@pytest.mark.slow
@pytest.mark.parametrize("name", FILES)
def test_the_index_of_each_format(name):
    data = (STORED / "release3" / name).read_bytes()
    index = range(zipfile.ZipFile(io.BytesIO(data)).start_dir, len(data))
    assert_refused_or_whole(data, index[-400:], [0, 6])


needs_descriptors = pytest.mark.skipif(not os.path.isdir("/dev/fd"), reason="needs /dev/fd")


@needs_descriptors
def test_a_pipe_is_written_by_the_name_that_a_shell_gives_it():
    reading, writing = os.pipe()
    with replacing(f"/dev/fd/{writing}") as file:
        file.write(b"sets")
    os.close(writing)
    with open(reading, "rb") as pipe:
        assert pipe.read() == b"sets"


@needs_descriptors
def test_a_file_that_a_shell_appends_to_keeps_what_it_held(tmp_path):
    (tmp_path / "log").write_bytes(b"old ")
    with (tmp_path / "log").open("ab") as log, replacing(f"/dev/fd/{log.fileno()}") as file:
        file.write(b"new")
    assert (tmp_path / "log").read_bytes() == b"old new"


@needs_descriptors
def test_an_archive_that_is_appended_to_an_empty_file_opens(tmp_path):
    with (tmp_path / "band").open("ab") as band, replacing(f"/dev/fd/{band.fileno()}") as file:
        write_archive(file, {}, {"y": np.arange(3)})
    assert Archive(io.BytesIO((tmp_path / "band").read_bytes()))["y"].tolist() == [0, 1, 2]
