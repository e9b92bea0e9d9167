"""Which column a name or a number means."""

import re
import unicodedata
from typing import Any

from cops_jax._cli.tables.table import listed

COLUMN_NUMBER = re.compile(r"[1-9][0-9]*")


def tidy(name: Any) -> str:
    return " ".join(unicodedata.normalize("NFC", "" if name is None else str(name)).replace("\u200b", "").split())


def name_key(name: Any) -> str:
    """What column names are matched by."""
    return tidy(name).casefold()


def name_keys(cells: list[Any]) -> set[str]:
    """The keys that a header answers to. NumPy starts its header with a comment sign."""
    return {*map(name_key, cells), name_key(cells[0]).lstrip("# ")}


def numbers_as_names(width: int) -> list[str]:
    return [str(number + 1) for number in range(width)]


def find_column(path: str, names: list[str], name: str) -> int:
    """The place of a column, by its name or else its number. Letter case counts only where it tells two apart."""
    key = name_key(name)
    exact = tidy(name)
    found = [place for place, own in enumerate(names) if own == exact]
    found = found or [place for place, own in enumerate(names) if name_key(own) == key]
    if len(found) > 1:
        raise ValueError(f"{path} has {len(found)} columns named {name!r}. Rename all but one.")
    if found:
        return found[0]
    if names and key in name_keys(names[:1]):
        return 0
    if COLUMN_NUMBER.fullmatch(key) and int(key) <= len(names):
        return int(key) - 1
    if names == numbers_as_names(len(names)):
        raise ValueError(
            f"{path} has no header, so no column {name!r}. Give numbers from 1 to {len(names)}, "
            "or --skip if the header is further down."
        )
    hint = "" if "".join(names).isascii() else " If they look garbled, give --encoding."
    raise ValueError(
        f"{path} has no column {name!r}. Its columns are: {listed([own for own in names if own])}.{hint} "
        "If the header is further down, give --skip."
    )
