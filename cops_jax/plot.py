"""Plots in matplotlib. Each draws on `ax`, or on a new axis, and returns it. Needs the 'plot' extra."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax import _inputs as inputs
from cops_jax._api.predict import check_band, p_value_grid, predict
from cops_jax._bands import Band, Boxes, Labels
from cops_jax._host import require
from cops_jax._inputs import ArrayLike
from cops_jax._level_sets import Sets
from cops_jax._tuning.algorithm import Tuned
from cops_jax.diagnostics import Coverage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_pyplot = require("matplotlib.pyplot", "plot")

__all__ = ["band", "coverage", "p_value_map", "rows", "sets", "tuning_surface"]

_BLUE, _RED, _INK = "#3b7dbf", "#c8452f", "#222222"
_STEPS = 400
_OVERRUN = 100  # how many times the range of y an unbounded set is drawn past it
_LEGEND = "cops_jax"


def _axis(ax: "Axes | None") -> "Axes":
    return _pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _span(*values: Any, margin: float) -> tuple[float, float]:
    """Limits around all finite values."""
    joined = np.concatenate([np.ravel(part) for part in values if part is not None]).astype(np.float64)
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    room = margin * (high - low) if high > low else 1.0
    return low - room, high + room


def _label(ax: "Axes", x: str, y: str) -> None:
    """Name the axes that have no name yet."""
    if not ax.get_xlabel():
        ax.set_xlabel(_literal(x))
    if not ax.get_ylabel():
        ax.set_ylabel(_literal(y))


def _literal(text: str) -> str:
    """Text between dollar signs would be set as mathematics, without them."""
    return text.replace("$", r"\$")


def _bars(ax: "Axes", left: np.ndarray, right: np.ndarray, found: Sets, y: Any, color: str, label: str | None) -> None:
    """One rectangle per interval. An unbounded one is hatched, and runs off the axis."""
    lower, upper = np.asarray(found.lower, np.float64), np.asarray(found.upper, np.float64)
    row, piece = np.nonzero(lower <= upper)
    low, high = _span(lower, upper, y, ax.dataLim.intervaly, margin=0)
    ax.update_datalim([(left.min(), low), (right.max(), high)])
    ax.autoscale_view()
    ends = np.stack([lower[row, piece], upper[row, piece]])
    endless, (bottom, top) = np.isinf(ends).any(axis=0), ends.clip(*_span(low, high, ax.get_ylim(), margin=_OVERRUN))
    corners = np.array([[left[row], bottom], [right[row], bottom], [right[row], top], [left[row], top]]).transpose(
        2, 0, 1
    )
    polygons = require("matplotlib.collections", "plot").PolyCollection
    style = {"facecolor": (color, 0.35), "linewidth": 0, "antialiased": False}
    ax.add_collection(polygons(corners[~endless], label=label, **style), autolim=False)
    if endless.any():
        style |= {"facecolor": (color, 0.12), "edgecolor": color, "hatch": "///", "linewidth": 0.6}
        ax.add_collection(polygons(corners[endless], label="unbounded", **style), autolim=False)
        if (legend := ax.get_legend()) is None or legend.get_gid() == _LEGEND:
            ax.legend(loc="upper right").set_gid(_LEGEND)
    # A piece that is nearly a point would not fill a pixel.
    thin = top - bottom < (high - low) / 200
    ax.hlines((bottom + top)[thin] / 2, left[row][thin], right[row][thin], color=color, linewidth=1.5)


def _one_each(found: Sets, name: str, values: ArrayLike) -> np.ndarray:
    """One finite number for each set."""
    vector = np.asarray(inputs.as_vector(name, values))
    if found.merged.shape != vector.shape or not len(vector):
        raise ValueError(
            f"The sets have shape {found.merged.shape} for {len(vector)} {name}. Give one {name} for each set, "
            "at least one, and pick one alpha with sets[i]."
        )
    inputs.reject_rows(~np.isfinite(vector), None, vector, name + " is {value} at row {row}. Leave out such rows.")
    return vector


def sets(
    found: Sets, x: ArrayLike, *, color: str = _BLUE, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Any sets as a band over their own x [q]: the estimator's, the oracle's, another library's.

    Sets that share an x share its strip, and overlap where they differ.
    """
    x = _one_each(found, "x", x).astype(np.float64)
    drawn = np.unique(np.column_stack([x, found.lower, found.upper]), axis=0, return_index=True)[1]
    values, place = np.unique(x[drawn], return_inverse=True)
    cuts = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    cuts = cuts if len(values) > 1 else values[0] + np.array([-0.5, 0.5])
    ax = _axis(ax)
    _bars(ax, cuts[place], cuts[place + 1], found[drawn], None, color, label)
    return ax


def _columns(fitted: Band, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Strips of the x axis that never straddle a bin's edge: their left ends, middles and right ends."""
    partition = fitted.partition
    if isinstance(partition, Labels):
        labels = np.arange(partition.n_bins, dtype=np.float64)
        return labels - 0.4, labels, labels + 0.4
    cuts = np.linspace(*_span(x, margin=0.02), _STEPS if fitted.score != "local" else 2)
    if isinstance(partition, Boxes):
        edges = np.asarray(partition.edges[0])
        cuts = np.union1d(cuts, edges[(edges > cuts[0]) & (edges < cuts[-1])])
    return cuts[:-1], (cuts[:-1] + cuts[1:]) / 2, cuts[1:]


def _one_covariate(fitted: Band, x: ArrayLike, y: ArrayLike | None) -> tuple[np.ndarray, np.ndarray | None]:
    check_band(fitted)
    x = inputs.match_columns(x, fitted.columns)
    matrix, y = (inputs.as_matrix("x", x), None) if y is None else inputs.as_pairs(x, y)
    if matrix.shape[1] != 1:
        raise ValueError(f"x has {matrix.shape[1]} columns, but this plot needs one. Use cops_jax.plot.rows.")
    return np.asarray(matrix)[:, 0], None if y is None else np.asarray(y)


def band(
    fitted: Band,
    x: ArrayLike,
    y: ArrayLike | None = None,
    alpha: float = 0.1,
    *,
    method: str = "exact",
    color: str = _BLUE,
    ax: "Axes | None" = None,
) -> "Axes":
    """The band over the range of one covariate `x`, and over the data if `y` is given."""
    x, y = _one_covariate(fitted, x, y)
    left, middle, right = _columns(fitted, x)
    found, ax = predict(fitted, middle, inputs.as_alpha(alpha, scalar=True), method, max_intervals=32), _axis(ax)
    _bars(ax, left, right, found, y, color, f"{100 * (1 - alpha):g}% band")
    if y is not None:
        ax.scatter(x, y, s=np.clip(4000 / len(y), 1, 12), color=_INK, alpha=0.6, linewidths=0, zorder=3)
    _label(ax, fitted.columns[0] if fitted.columns else "x", "y")
    return ax


def p_value_map(fitted: Band, x: ArrayLike, y: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """The p-value over the range of one covariate `x` and of `y`. Its contours are the bands."""
    x, values = _one_covariate(fitted, x, None)[0], inputs.as_vector("y", y)
    left, middle, right = _columns(fitted, x)
    cuts, ax = np.linspace(*_span(values, margin=0.1), 201), _axis(ax)
    p = np.asarray(p_value_grid(fitted, middle, (cuts[:-1] + cuts[1:]) / 2))
    sides = np.concatenate([left[:1], (right[:-1] + left[1:]) / 2, right[-1:]])
    mesh = ax.pcolormesh(sides, cuts, p.T, vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="p-value")
    _label(ax, fitted.columns[0] if fitted.columns else "x", "y")
    return ax


def coverage(table: Coverage, alpha: float = 0.1, *, ax: "Axes | None" = None) -> "Axes":
    """Coverage by bin or group, from `diagnostics.coverage_by`, beside the level 1 - alpha."""
    inputs.as_alpha(alpha, scalar=True)
    ax, place = _axis(ax), np.arange(len(table.groups))
    errors = np.stack([table.coverage - table.lower, table.upper - table.coverage])
    ax.errorbar(place, table.coverage, errors, fmt="o", color=_BLUE, capsize=3)
    ax.axhline(1 - alpha, color=_RED, linestyle="--", linewidth=1)
    shown = place[:: len(place) // 20 + 1]
    names = [_literal(str(group)) for group in table.groups[shown]]
    ax.set_xticks(shown, names, rotation=0 if sum(map(len, names)) < 40 else 90)
    _label(ax, "group", "coverage")
    return ax


def tuning_surface(tuned: Tuned, *, ax: "Axes | None" = None) -> "Axes":
    """Mean length on the tuning half for each candidate, with the choice marked. Grey is unbounded.

    For the local score the axes are bins and bandwidth. For the others they are the bandwidths in
    x and y, at the chosen bins. Where each bin picks its own bandwidth, all those are marked.
    """
    ax, lengths, table = _axis(ax), np.asarray(tuned.lengths), np.asarray(tuned.candidates)
    chosen = int((table == np.asarray(tuned.bins)).reshape(len(table), -1).all(axis=1).argmax())
    if tuned.band.score == "local":
        shares = np.asarray(tuned._shares)[:, None]
        surface, labels, name = (np.where(shares > 0, lengths, 0) * shares).sum(axis=-1), table.tolist(), "bins"
        marks = [(place, chosen) for place in _chosen_bandwidths(tuned, lengths[chosen], shares[chosen, 0])]
    else:
        surface, labels, name = lengths[chosen].T, range(1, lengths.shape[2] + 1), "candidate bandwidth in x"
        # The choice is not the shortest if that one risks unbounded sets.
        marks = np.argwhere(lengths[chosen] == np.asarray(tuned.objective)[chosen])[:1].tolist()
    colors = _pyplot.get_cmap("viridis_r").with_extremes(bad="0.85")
    image = ax.imshow(np.ma.masked_invalid(surface), cmap=colors, origin="lower", aspect="auto")
    ax.plot(*np.transpose(marks), "*", color=_RED, markersize=14)
    ax.figure.colorbar(image, ax=ax, label="mean length")
    ax.set_xticks(range(len(tuned.grid)), [f"{value:.2g}" for value in np.asarray(tuned.grid)])
    ax.set_yticks(range(len(labels)), map(str, labels))
    _label(ax, "bandwidth / rule of thumb" if tuned._relative else "bandwidth", name)
    return ax


def _chosen_bandwidths(tuned: Tuned, lengths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The places in the grid of a local band's bandwidths, given its lengths [H, n_bins]."""
    if not tuned._relative:
        return np.flatnonzero(np.isin(np.asarray(tuned.grid), np.asarray(tuned.bandwidth)[shares > 0]))
    bounded = np.isfinite(lengths).all(axis=0)  # A bin that is too small has no say.
    means = lengths[:, bounded] @ shares[bounded]
    return np.array([means.argmin() if np.ptp(means) else len(means) // 2])


def rows(found: Sets, y: ArrayLike | None = None, *, most: int = 100, ax: "Axes | None" = None) -> "Axes":
    """One set for each row, for x of any dimension, ordered by the middle of the set.

    Of more than `most` rows, an even selection is drawn. With `y`, misses are red crosses.
    """
    if found.merged.ndim != 1 or not len(found):
        raise ValueError(f"The sets have shape {found.merged.shape}. Give at least one, and one alpha: sets[i].")
    ax, hull = _axis(ax), np.asarray(found.hull, np.float64)
    order = np.argsort(np.where(np.isfinite(hull), hull, 0).sum(axis=1), kind="stable")
    order = order[np.linspace(0, len(order) - 1, min(inputs.as_count("most", most), len(order))).round().astype(int)]
    place = np.arange(len(order), dtype=np.float64)
    if y is not None:
        y = _one_each(found, "y", y)
        covered, y = np.asarray(found.contains(y))[order], y[order]
        ax.scatter(place[covered], y[covered], s=10, color=_INK, linewidths=0, zorder=3)
        ax.scatter(place[~covered], y[~covered], s=24, color=_RED, marker="x", zorder=3)
    _bars(ax, place - 0.35, place + 0.35, found[order], None, _BLUE, None)
    _label(ax, f"{len(order)} of {len(found)} rows, by the middle of the set", "y")
    return ax
