"""What a command writes: checks on its files before any work is done, aligned text, and pictures."""

import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO

import numpy as np

from cops_jax._host.extras import require
from cops_jax._host.files import descriptor_of
from cops_jax._host.possible_values import Support

_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")
_SHOWN_ROWS = 2000  # of which a picture or a summary needs the sets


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


class SummaryLine(NamedTuple):
    """One line of a printed summary."""

    name: str
    rows: str
    detail: str  # a second number
    result: str


def aligned(lines: Sequence[SummaryLine]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        f"{line.name:{widths[0]}}  {line.rows:>{widths[1]}}  {line.detail:>{widths[2]}}  {line.result}"
        for line in lines
    )


def print_summary(text: str, stream: TextIO) -> None:
    """Letters that the stream's encoding lacks are shown as escapes."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), file=stream, flush=True)


def percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):g}%"


def title(alpha: float, covariates: Sequence[str], responses: Sequence[str], rows: int) -> str:
    kind = "band" if len(responses) == 1 else "regions"
    return f"{percent(alpha)} {kind} for {', '.join(responses)} by {', '.join(covariates)}: {rows:,} rows"


def said_of_support(name: str, support: Support) -> list[str]:
    if support == Support():
        return []
    return [f"{name} is taken to be {support}. To say otherwise, give --bounds or --whole."]


def some_rows(rows: int) -> np.ndarray:
    """An even selection of row numbers."""
    return np.arange(0, rows, rows // _SHOWN_ROWS + 1)


def picture_format(path: str) -> str:
    """The format that a file's name asks for."""
    require("matplotlib", "plot")
    kind = Path(path).suffix.lower().lstrip(".")
    if kind not in _PICTURES:
        raise ValueError(f"Cannot tell a picture format from {path}. End the name in one of: {', '.join(_PICTURES)}.")
    return kind


def save_picture(file: BinaryIO, kind: str, draw: Callable[[Any], Any]) -> None:
    """Save what `draw` puts on a figure. No window opens."""
    figure = require("matplotlib.figure", "plot").Figure(figsize=(7, 4.4), layout="constrained")
    draw(figure)
    figure.savefig(file, format=kind, dpi=130)
