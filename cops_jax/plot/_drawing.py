"""What all plots share: axes, their names, legends, data as dots and sets as bars."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax._base import inputs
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


def level_of(alpha: Any) -> str:
    """Such as "90%"."""
    return f"{100 * (1 - float(inputs.as_alpha(alpha, scalar=True))):.4g}%"


def add_legend(ax: "Axes") -> None:
    """Show all that has a label, unless the user has made a legend. It is one line along the top."""
    if (legend := ax.get_legend()) is not None and legend.get_gid() != _OUR_LEGEND:
        return
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    style: dict[str, Any] = {"framealpha": 0.9, "fontsize": "small", "columnspacing": 1.2, "handletextpad": 0.5}
    legend = ax.legend(entries.values(), entries, loc="upper left", ncols=min(len(entries), 4), **style)
    legend.set_gid(_OUR_LEGEND)
    _leave_room(ax)
    for handle in legend.legend_handles:
        if hasattr(handle, "set_sizes"):  # Among many rows a dot is too small to read.
            handle.set_sizes(handle.get_sizes().clip(18, 90))  # type: ignore[union-attr]


def _leave_room(ax: "Axes") -> None:
    """For the legend, above what is drawn. Limits that the user has set stay."""
    if ax.get_autoscaley_on() and ax.get_yscale() == "linear":
        ax.set_ymargin(max(ax.get_ymargin(), 0.13))


def dots(ax: "Axes", x: np.ndarray, y: np.ndarray, missed: np.ndarray) -> None:
    """The data, with a red cross on each row that its set misses."""
    size = np.clip(4000 / max(len(y), 1), 1, 12)
    ax.scatter(x, y, s=size, color=INK, alpha=0.6, linewidths=0, zorder=3, label="data")
    width = np.clip(size / 8, 0.4, 1.2)
    ax.scatter(x[missed], y[missed], s=2 * size + 2, color=RED, marker="x", linewidths=width, zorder=4, label="missed")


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
