"""From a path to the bytes of a table, unpacked within the limits."""

import bz2
import contextlib
import gzip
import io
import lzma
import re
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from cops_jax._cli.tables.formats.text.encodings import check_is_text
from cops_jax._cli.tables.limits import LINE_BYTES, Limits

ZIP = b"PK\x03\x04"
OLD_EXCEL = b"\xd0\xcf\x11\xe0"
PARQUET = b"PAR1"

_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ\x00": lzma.open,
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, RuntimeError, UnicodeError, OverflowError)
_CHUNK = 2**20


class Content(NamedTuple):
    """What a file holds."""

    data: bytes
    limits: Limits


def read_content(path: str) -> Content:
    """The content of a file, or of standard input for "-", unpacked if it is compressed."""
    if path == "-":
        path = "standard input"
        if sys.stdin is None:
            raise ValueError("There is no standard input to read. Give the table as a file.")
        data = _read_all(path, sys.stdin.buffer)
    else:
        with open(path, "rb") as file:
            data = _read_all(path, file)
    limits = Limits(path, len(data))
    if opener := _opener(data):
        data = _unpack(limits, data, opener)
    if data.startswith(ZIP):
        data = _only_member(limits, data)
    return Content(data, limits)


def _read_all(path: str, file: IO[bytes]) -> bytes:
    """The start is checked first, so that a huge file with no lines is never held in memory."""
    start = file.read(LINE_BYTES + 1)
    if not start.startswith((ZIP, OLD_EXCEL, PARQUET)) and not _opener(start):
        check_is_text(path, start)
    whole = io.BytesIO()
    whole.write(start)
    shutil.copyfileobj(file, whole, _CHUNK)
    return whole.getvalue()


def _opener(data: bytes) -> Callable[[IO[bytes]], Any] | None:
    return next((opener for start, opener in _OPENERS.items() if re.match(start, data)), None)


@contextlib.contextmanager
def unpacking(path: str) -> Iterator[None]:
    """Turn the many errors that damage to a packed file gives into one."""
    try:
        yield
    except _DAMAGE as error:
        raise ValueError(f"{path} is compressed, but cannot be unpacked ({error}). Copy or save it again.") from None


def _unpack(limits: Limits, data: bytes, opener: Callable[[IO[bytes]], Any]) -> bytes:
    """These formats do not state their size. A first pass measures it and keeps nothing."""
    with unpacking(limits.path), opener(io.BytesIO(data)) as file:
        while file.read(_CHUNK):
            limits.check_unpacked(file.tell())
        size = file.tell()
        file.seek(0)
        return file.read(size)


def _only_member(limits: Limits, data: bytes) -> bytes:
    """The one file in a zip archive. A workbook is such an archive too, and stays as it is."""
    with unpacking(limits.path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        if any(member.header_offset < 0 for member in archive.infolist()):
            raise zipfile.BadZipFile("its start is missing")
        limits.check_unpacked(sum(member.file_size for member in archive.infolist()))
        names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
        if {"[Content_Types].xml", "content.xml"} & set(names):
            return data
        if len(names) != 1:
            raise ValueError(f"{limits.path} is a zip archive of {len(names)} files. Unpack it, and give one table.")
        return read_member(archive, archive.getinfo(names[0]))


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """No more than the size that the archive states, which is the one that was checked."""
    with archive.open(member) as file:
        return file.read(member.file_size + 1)
