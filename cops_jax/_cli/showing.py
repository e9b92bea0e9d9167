"""Aligned text and pictures."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple, TextIO

import numpy as np

from cops_jax._host.extras import require

_PICTURES = ("png", "pdf", "svg", "jpg", "jpeg")
_SHOWN_ROWS = 2000  # of which a picture or a summary needs the sets


class Line(NamedTuple):
    """One line of a printed summary."""

    name: str
    rows: str
    detail: str  # a second number
    result: str


def aligned(lines: Sequence[Line]) -> str:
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


def title(alpha: float, covariates: Sequence[str], y: Any) -> str:
    return f"{percent(alpha)} band for {y.name} by {', '.join(covariates)}: {len(y):,} rows"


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


def new_figure(width: float, height: float) -> Any:
    return require("matplotlib.figure", "plot").Figure(figsize=(width, height), layout="constrained")


def save_picture(file: BinaryIO, kind: str, alpha: float, draw: Callable[[Any], Any]) -> None:
    """Save what `draw` puts on an axis. No window opens."""
    figure = new_figure(7, 4.2)
    ax = figure.subplots()
    draw(ax)
    ax.set_title(f"{percent(alpha)} prediction band")
    figure.savefig(file, format=kind, dpi=130)
