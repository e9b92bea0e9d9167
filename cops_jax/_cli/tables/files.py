"""From a path to the bytes of a table, unpacked within the limits; and from text in any encoding to UTF-8."""

import bz2
import codecs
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

from cops_jax._cli.tables.limits import LINE_BYTES, Limits, check_line_lengths
from cops_jax._cli.tables.table import note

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

_UNSUPPORTED = {
    rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01\x00": "a Stata",
    rb"\$FL[23]": "an SPSS",
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": "a SAS",
    rb"RD[ABX][23]\n|X\n\x00\x00": "an R data",
    rb"ARROW1|FEA1": "an Arrow or Feather",
    rb"\x89HDF": "an HDF5",
    rb"MATLAB \d\.\d MAT-file": "a MATLAB",
    rb"\x93NUMPY": "a NumPy",
    rb"\x80[\x02-\x05]": "a pickle",
    rb"SQLite format 3\x00": "an SQLite",
    rb"%PDF-": "a PDF",
    rb"\x28\xb5\x2f\xfd": "a Zstandard",
    rb"7z\xbc\xaf\x27\x1c": "a 7-Zip",
    rb"Rar!\x1a\x07": "a RAR",
    rb"\x04\x22\x4d\x18": "an LZ4",
    rb"(?s).{257}ustar(\x00|  \x00)": "a tar",
}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_CURE = "which is not supported. Save it as CSV, TSV, xlsx or Parquet."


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
    """Read a whole file. The start is checked first, so that a huge file with no lines is never held in memory."""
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
    """Unpack a format that does not state its size. A first pass measures it and keeps nothing."""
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
    """Read no more of a member than the size that the archive states, which is the one that was checked."""
    with archive.open(member) as file:
        return file.read(member.file_size + 1)


def check_is_text(path: str, data: bytes) -> None:
    """Refuse what is known to be something else, or has no lines. The start of a file is enough for either."""
    for start, kind in _UNSUPPORTED.items():
        if re.match(start, data):
            raise ValueError(f"{path} is {kind} file, {_CURE}")
    check_line_lengths(path, data)


def as_utf8(path: str, data: bytes, encoding: str | None) -> bytes:
    """Turn text in any encoding into UTF-8, without its byte-order mark."""
    named = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    text = _guess(path, data) if named is None else _decode(path, data, named)
    if "\0" in text:
        raise ValueError(f"{path} holds NUL bytes, so it is a binary file, {_CURE}")
    return text.lstrip("\ufeff").rstrip("\x1a").encode()


def _decode(path: str, data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(f"Unknown --encoding {encoding!r}. Use a name such as utf-8, cp1252 or cp1251.") from None
    except UnicodeError as error:
        raise ValueError(f"{path} is not valid {encoding}: {error}. Give the right --encoding.") from None


def _guess(path: str, data: bytes) -> str:
    is_wide = data[:400].count(0) > len(data[:400]) / 5
    wide = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(wide if is_wide else "utf-8")
    except UnicodeError:
        # Digits are the same in all code pages, so only names and copied text hang on this guess.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text or len(_CONTROL.findall(text[:4096])) > len(text[:4096]) / 50:
        raise ValueError(f"{path} is a binary file, {_CURE}")
    if "\ufffd" in text:
        raise ValueError(f"{path} is neither UTF-8 nor Windows-1252. Give its --encoding.")
    note(f"warning: {path} is not UTF-8, so it is read as Windows-1252. If not, give --encoding.")
    return text
