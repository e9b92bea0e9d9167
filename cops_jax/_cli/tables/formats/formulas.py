"""Cells of an xlsx workbook that have no value: an error such as #DIV/0!, or a formula that was never calculated.

Calamine shows them as empty, so they would pass for missing values. Turned into text first, they are refused by name.
"""

import io
import re
import zipfile

from cops_jax._cli.tables.formats.files import read_member, unpacking

_SHEET = re.compile(r"xl/worksheets/[^/]+\.xml")
_ERROR_TYPE = re.compile(rb"""(<(?:\w+:)?c\s[^<>]*?)\bt=["']e["']""")
_UNCALCULATED = re.compile(
    rb"<(?P<prefix>(?:\w+:)?)c(?P<attributes>(?:\s[^<>]*)?)>\s*"
    rb"<(?P=prefix)f(?:\s[^<>]*)?(?:/>|>(?P<formula>[^<]*)</(?P=prefix)f>)\s*"
    rb"(?:<(?P=prefix)v\s*/>|<(?P=prefix)v></(?P=prefix)v>)?\s*"
    rb"</(?P=prefix)c>"
)
_TYPE = re.compile(rb"""\st=["'](\w+)["']""")
_SIGNS = (b't="e"', b"t='e'", b"<f", b":f>", b":f ")  # A sheet with none of these needs no closer look.


def with_faults_as_text(path: str, data: bytes) -> bytes:
    """A copy of a zipped workbook in which such cells hold their text."""
    with unpacking(path), zipfile.ZipFile(io.BytesIO(data)) as archive:
        changed = {}
        for member in archive.infolist():
            if _SHEET.fullmatch(member.filename):
                sheet = read_member(archive, member)
                if (rewritten := _rewrite(sheet)) != sheet:
                    changed[member.filename] = rewritten
        if not changed:
            return data
        copy = io.BytesIO()
        with zipfile.ZipFile(copy, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as output:
            for member in archive.infolist():
                output.writestr(member.filename, changed.get(member.filename) or read_member(archive, member))
        return copy.getvalue()


def _rewrite(sheet: bytes) -> bytes:
    if not any(sign in sheet for sign in _SIGNS):
        return sheet
    return _ERROR_TYPE.sub(rb'\1t="str"', _UNCALCULATED.sub(_formula_as_text, sheet))


def _formula_as_text(cell: re.Match[bytes]) -> bytes:
    stated = _TYPE.search(cell["attributes"])
    if stated and stated[1] == b"str":  # It was calculated, and gave the empty text.
        return cell[0]
    parts = {
        b"prefix": cell["prefix"],
        b"attributes": _TYPE.sub(b"", cell["attributes"]),
        b"formula": cell["formula"] or b"",
    }
    return b'<%(prefix)sc%(attributes)s t="str"><%(prefix)sv>=%(formula)s</%(prefix)sv></%(prefix)sc>' % parts
