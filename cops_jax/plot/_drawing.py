"""What all plots share: axes of numbers, dates or labels, their names, legends, data as dots and sets as bars."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import ArrayLike, Clock, Code, Names
from cops_jax._base.inputs.times import DURATIONS, TIMES_OF_DAY, ZONED_DATES
from cops_jax._core.bands import Band, Boxes, Labels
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

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_dates = require("matplotlib.dates", "plot")

STEPS = 400

_UNITS = {DURATIONS: " (days)", ZONED_DATES: " (UTC)"}
_WITHOUT_DATES = {"zero_formats": ["%H:%M"] * 5 + ["%H:%M:%S"], "offset_formats": [""] * 5 + ["%H:%M"]}


def axis(ax: "Axes | None") -> "Axes":
    return pyplot.subplots(layout="constrained")[1] if ax is None else ax


def span(*values: ArrayLike, margin: float) -> tuple[float, float]:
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
    """Escape dollar signs, since text between them would be set as mathematics."""
    return text.replace("$", r"\$")


def level_of(alpha: ArrayLike) -> str:
    """The level 1 - alpha as text, such as "90%"."""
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
    """Leave room for the legend, above what is drawn. Limits that the user has set stay."""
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


class Covariate(NamedTuple):
    """One covariate along the x axis: its values as the numbers that a band takes, and how to show those."""

    values: np.ndarray
    code: Code
    name: str

    @classmethod
    def read(cls, x: Any, fitted: Band | None = None) -> "Covariate":
        """Read x as the band does, if there is one."""
        columns = None if fitted is None else fitted.columns
        x = inputs.match_columns(x, columns)
        codes = inputs.learn_codes(x) if fitted is None else fitted.partition._codes
        matrix = np.asarray(inputs.as_matrix("x", inputs.encode(x, codes)), np.float64)
        if matrix.shape[1] != 1:
            raise ValueError(f"x has {matrix.shape[1]} columns, but this plot needs one. Use cops_jax.plot.rows.")
        code = codes[0] if codes else None
        unit = _UNITS.get(code.kind, "") if isinstance(code, Clock) else ""
        return cls(matrix[:, 0], code, name_of(x, columns[0] if columns else "x") + unit)

    def strips(self, fitted: Band) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Strips of the axis that never straddle a bin's edge: their left ends, middles and right ends."""
        partition = fitted.partition
        if isinstance(partition, Labels):
            labels = np.arange(partition.n_bins, dtype=np.float64)
            return labels - 0.4, labels, labels + 0.4
        is_flat = fitted.score == "local" and fitted._trend is None
        cuts = np.linspace(*span(self.values, margin=0.02), 2 if is_flat else STEPS)
        if isinstance(partition, Boxes):
            edges = np.asarray(partition.edges[0])
            cuts = np.union1d(cuts, edges[(edges > cuts[0]) & (edges < cuts[-1])])
        return cuts[:-1], (cuts[:-1] + cuts[1:]) / 2, cuts[1:]

    def place(self, values: np.ndarray) -> np.ndarray:
        """Where such numbers lie on the axis. Matplotlib counts dates in days too, from another origin."""
        return values if self._clock is None else values + _dates.date2num(self._clock.decode(np.zeros(1)))

    def mark_ticks(self, ax: "Axes") -> None:
        """Show dates as dates, and labels by name."""
        if isinstance(self.code, Names):
            name_ticks(ax, self.code.labels)
        elif self._clock is not None:
            ax.xaxis_date()
            formats = _WITHOUT_DATES if self._clock.kind == TIMES_OF_DAY else {}
            ax.xaxis.set_major_formatter(_dates.ConciseDateFormatter(ax.xaxis.get_major_locator(), **formats))

    @property
    def _clock(self) -> Clock | None:
        """The code, if the axis shows dates or times of day."""
        return self.code if isinstance(self.code, Clock) and self.code.kind != DURATIONS else None
