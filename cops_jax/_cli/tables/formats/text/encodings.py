"""From text in any encoding to UTF-8."""

import codecs
import re

from cops_jax._cli.tables.limits import check_line_lengths
from cops_jax._cli.tables.table import note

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


def check_is_text(path: str, data: bytes) -> None:
    """Refuse what is known to be something else, or has no lines. The start of a file is enough for either."""
    for start, kind in _UNSUPPORTED.items():
        if re.match(start, data):
            raise ValueError(f"{path} is {kind} file, {_CURE}")
    check_line_lengths(path, data)


def as_utf8(path: str, data: bytes, encoding: str | None) -> bytes:
    """Text in any encoding, without its byte-order mark."""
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
