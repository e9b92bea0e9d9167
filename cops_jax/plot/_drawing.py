"""What all plots share: axes, their names, legends, and sets as bars."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax._core.level_sets import Sets
from cops_jax._host.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

pyplot = require("matplotlib.pyplot", "plot")

BLUE = "#3b7dbf"
RED = "#c8452f"
INK = "#222222"

_OVERRUN = 100  # how many times the range of y an unbounded set is drawn past it
_OUR_LEGEND = "cops_jax"


def axis(ax: "Axes | None") -> "Axes":
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def span(*values: Any, margin: float) -> tuple[float, float]:
    """Limits around all finite values."""
    joined = np.concatenate([np.ravel(part) for part in values if part is not None]).astype(np.float64)
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    room = margin * (high - low) if high > low else 1.0
    return low - room, high + room


def name_of(values: Any, otherwise: str) -> str:
    """The name of a series, or of a frame's column."""
    name = values.columns[0] if hasattr(values, "columns") else getattr(values, "name", None)
    return name if isinstance(name, str) and name else otherwise


def name_axes(ax: "Axes", x: str, y: str) -> None:
    """Name the axes that have no name yet."""
    if not ax.get_xlabel():
        ax.set_xlabel(literal(x))
    if not ax.get_ylabel():
        ax.set_ylabel(literal(y))


def literal(text: str) -> str:
    """Text between dollar signs would be set as mathematics, without them."""
    return text.replace("$", r"\$")


def add_legend(ax: "Axes", corner: Any = "upper right") -> None:
    """Show all that has a label, unless the user has made a legend."""
    if (legend := ax.get_legend()) is None or legend.get_gid() == _OUR_LEGEND:
        ax.legend(loc=corner).set_gid(_OUR_LEGEND)


def bars(ax: "Axes", left: np.ndarray, right: np.ndarray, found: Sets, y: Any, color: str, label: str | None) -> None:
    """One rectangle per interval. An unbounded one is hatched, and runs off the axis."""
    lower = np.asarray(found.lower, np.float64)
    upper = np.asarray(found.upper, np.float64)
    row, piece = np.nonzero(lower <= upper)
    low, high = span(lower, upper, y, ax.dataLim.intervaly, margin=0)
    ax.update_datalim([(left.min(), low), (right.max(), high)])
    ax.autoscale_view()
    ends = np.stack([lower[row, piece], upper[row, piece]])
    endless = np.isinf(ends).any(axis=0)
    bottom, top = ends.clip(*span(low, high, ax.get_ylim(), margin=_OVERRUN))
    corners = np.array([[left[row], bottom], [right[row], bottom], [right[row], top], [left[row], top]])
    corners = corners.transpose(2, 0, 1)
    polygons = require("matplotlib.collections", "plot").PolyCollection
    style = {"facecolor": (color, 0.35), "linewidth": 0, "antialiased": False}  # Outlines would fill narrow strips.
    ax.add_collection(polygons(corners[~endless], label=label, **style), autolim=False)
    if endless.any():
        style |= {"facecolor": (color, 0.08), "edgecolor": color, "hatch": "///"}
        ax.add_collection(polygons(corners[endless], label="unbounded", **style), autolim=False)
        add_legend(ax)
    # A piece that is nearly a point would not fill a pixel.
    thin = top - bottom < (high - low) / 200
    ax.hlines((bottom + top)[thin] / 2, left[row][thin], right[row][thin], color=color, linewidth=1.5)


def name_ticks(ax: "Axes", labels: Any) -> None:
    """Write up to 20 of these labels at 0, 1, 2 and so on."""
    shown = np.arange(len(labels))[:: len(labels) // 20 + 1]
    names = [literal(str(labels[place])) for place in shown]
    ax.set_xticks(shown, names, rotation=0 if sum(map(len, names)) < 40 else 90)
