"""Checks on the files that a command is to write, before any work is done."""

import sys
from pathlib import Path
from typing import TextIO

from cops_jax._host.files import descriptor_of


def place_for_summary(*outputs: str | None, prints_table: bool) -> TextIO:
    """Standard output, unless a table or another of these files goes there."""
    is_taken = prints_table or any(path and descriptor_of(path) == 1 for path in outputs)
    return sys.stderr if is_taken else sys.stdout


def check_outputs(sources: list[str | None], outputs: list[str | None]) -> None:
    """Refuse an output that would overwrite a source or another output."""
    if sources.count("-") > 1:
        raise ValueError("Standard input can hold only one table. Give the other as a file.")
    taken = [Path(path) for path in sources if path and path != "-"]
    for path in outputs:
        if path == "":
            raise ValueError("An output file has an empty name. Give it one, or leave out its option.")
        if path is not None:
            if any(_is_same_file(Path(path), other) for other in taken):
                raise ValueError(f"{path} would overwrite another file of this command. Give it a name of its own.")
            taken.append(Path(path))


def _is_same_file(first: Path, second: Path) -> bool:
    """Paths that differ can still be one file: by letter case, a hard link or a second mount."""
    return first.samefile(second) if first.is_file() and second.is_file() else first.resolve() == second.resolve()
