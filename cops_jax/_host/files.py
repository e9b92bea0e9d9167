"""Writing a file so that it is either whole or as it was, and the archive format of stored arrays."""

import contextlib
import hashlib
import json
import math
import os
import re
import secrets
import shutil
import stat
import struct
import tempfile
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO, TypeAlias, cast

import jax
import numpy as np

from cops_jax._base import is_key

PathLike: TypeAlias = str | os.PathLike[str]

_MANIFEST = "manifest.json"
_LARGEST_MANIFEST = 2**24
_CHUNK = 2**22
_STANDARD_STREAMS = {"/dev/stdout": 1, "/dev/stderr": 2}
_DESCRIPTOR = re.compile(r"/(?:dev|proc/self)/fd/(\d+)")
_END_OF_INDEX = struct.Struct("<4s6xH10x")  # A zip's last record: its mark, and how many members the index lists.
_LONGEST_COMMENT = 2**16


def descriptor_of(path: PathLike) -> int | None:
    """The open file of this process that a path stands for, as /dev/stdout or a shell's >(command) does."""
    name = os.path.abspath(path)
    numbered = _DESCRIPTOR.fullmatch(name)
    return int(numbered[1]) if numbered else _STANDARD_STREAMS.get(name)


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only if the block ends without an error. A stream keeps its place."""
    if (descriptor := descriptor_of(path)) is not None and os.path.exists(path):
        # A zip is written with seeks, which a stream may ignore. Opening the path anew would empty a file behind >>.
        with tempfile.SpooledTemporaryFile(_CHUNK) as spool, open(descriptor, "wb", closefd=False) as stream:
            yield cast(BinaryIO, spool)
            spool.seek(0)
            shutil.copyfileobj(spool, stream)
        return
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):  # a device or a pipe
        with open(path, "wb") as file:
            yield file
        return
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give a file name.")
    # Names are limited to 255 bytes, and a character can take four.
    draft = target.with_name(f".{target.name[:24]}.{secrets.token_hex(8)}.partial")
    mode = 0o600 if target.exists() else 0o666
    try:
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            _copy_access(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def _copy_access(source: Path, draft: Path) -> None:
    """Open the draft to those who could use `source`. A group's rights never pass to another group."""
    status = source.stat()
    mode = stat.S_IMODE(status.st_mode)
    if draft.stat().st_gid != status.st_gid:
        try:
            os.chown(draft, -1, status.st_gid)
        except OSError:
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def write_archive(
    file: BinaryIO, manifest: Mapping[str, Any], arrays: Mapping[str, Any], indent: int | None = 1
) -> None:
    """Write a zip of a JSON manifest and .npy arrays. Equal contents give equal bytes."""
    text = json.dumps(manifest, indent=indent)
    if len(text) > _LARGEST_MANIFEST:
        raise ValueError("There are too many labels or columns for a file to describe. Use fewer, or pickle this.")
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), text)
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)


class DamagedArchiveError(ValueError):
    """The file is cut short, altered, or was never one of our archives."""


class Archive:
    """An open archive. An array is unpacked, and its checksum tested, only when it is asked for."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = _WatchedFile(file)
        with self._reading():
            self._zip = zipfile.ZipFile(self._file)
            self._check_index()
            with self._zip.open(_MANIFEST) as member:
                self.manifest: dict[str, Any] = {**json.loads(member.read(_LARGEST_MANIFEST))}

    def _check_index(self) -> None:
        """Check a zip's index.

        No checksum covers it, and a member that it loses would pass for one that is optional.
        """
        members = self._zip.infolist()
        for member in members:
            self._zip.open(member).close()  # This compares the name in the index with that above the member.
        self._file.seek(max(self._file.seek(0, os.SEEK_END) - _END_OF_INDEX.size - _LONGEST_COMMENT, 0))
        tail = self._file.read()
        start = tail.rindex(b"PK\x05\x06", 0, len(tail) - _END_OF_INDEX.size + 4)
        _, listed = _END_OF_INDEX.unpack_from(tail, start)
        if listed != 0xFFFF and listed != len(members):  # That number stands for any larger one.
            raise ValueError(f"its index should list {listed} members, and lists {len(members)}")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.namelist()

    def get(self, name: str) -> np.ndarray | None:
        """An array that may be absent."""
        if name not in self:
            return None
        return self[name]

    def __getitem__(self, name: str) -> np.ndarray:
        """An array in this machine's byte order. Memory follows the bytes found, not the shape claimed."""
        with self._reading(), self._zip.open(f"{name}.npy") as member:
            short = np.lib.format.read_magic(member) == (1, 0)
            read_header = np.lib.format.read_array_header_1_0 if short else np.lib.format.read_array_header_2_0
            shape, fortran, dtype = read_header(member)
            size = math.prod(shape) * dtype.itemsize
            data = bytearray()
            while len(data) <= size and (chunk := member.read(_CHUNK)):
                data += chunk
            if len(data) != size:
                raise ValueError(f"{name} does not have the shape {shape} that it claims")
            array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
            return array.astype(dtype.newbyteorder("="), order="C", copy=False)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Damage shows as a dozen unrelated errors, depending on where it is.
            if self._file.failure is not None:
                raise self._file.failure from None
            raise DamagedArchiveError(str(error)) from error


class _WatchedFile:
    """Remembers a failed read, which `zipfile` can report as damage to the file."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.seek = file.seek
        self.tell = file.tell
        self.seekable = file.seekable
        self.failure: OSError | None = None

    def read(self, size: int = -1) -> bytes:
        try:
            return self._file.read(size)
        except OSError as error:
            self.failure = error
            raise


@contextlib.contextmanager
def open_archive(path: PathLike) -> Iterator[Archive]:
    """Open an archive for reading. A fault of the disk is an OSError, never damage. Nothing is unpickled."""
    with Path(path).open("rb") as file:
        yield Archive(file)


def digest(*parts: Any) -> str:
    """A hash of texts and of the bytes of arrays."""
    hashed = hashlib.sha256()
    for part in parts:
        part = jax.random.key_data(part) if is_key(part) else part
        hashed.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return hashed.hexdigest()
