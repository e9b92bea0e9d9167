"""Plots in matplotlib. Each draws on `ax`, or on a new axis, and returns it. Needs the 'plot' extra."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax import _inputs as inputs
from cops_jax._band import Band
from cops_jax._host import require
from cops_jax._inputs import ArrayLike
from cops_jax._partitions import Boxes, Labels
from cops_jax._predict import check_band, p_value_grid, predict
from cops_jax._sets import Sets
from cops_jax._tuning.tune import Tuned
from cops_jax.diagnostics import Coverage

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_pyplot = require("matplotlib.pyplot", "plot")

__all__ = ["band", "coverage", "p_value_map", "rows", "sets", "tuning_surface"]

_BLUE, _RED, _INK = "#3b7dbf", "#c8452f", "#222222"
_STEPS = 400


def _axis(ax: "Axes | None") -> "Axes":
    return _pyplot.subplots(layout="constrained")[1] if ax is None else ax


def _span(*values: Any, margin: float) -> tuple[float, float]:
    """Limits around all finite values."""
    joined = np.concatenate([np.ravel(part) for part in values if part is not None]).astype(np.float64)
    finite = joined[np.isfinite(joined)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0.0, 0.0)
    room = margin * (high - low) if high > low else 1.0
    return low - room, high + room


def _bars(ax: "Axes", left: np.ndarray, right: np.ndarray, found: Sets, y: Any, color: str, label: str | None) -> None:
    """One rectangle per interval. An unbounded one is hatched, and runs off the axis."""
    if found.merged.shape != left.shape:
        raise ValueError(f"The sets have shape {found.merged.shape} for {len(left)} x. Pick one alpha with sets[i].")
    lower, upper = np.asarray(found.lower, np.float64), np.asarray(found.upper, np.float64)
    row, piece = np.nonzero(lower <= upper)
    low, high = _span(lower, upper, y, ax.dataLim.intervaly, margin=0.05)
    ax.set_ylim(low, high)
    ends = np.stack([lower[row, piece], upper[row, piece]])
    endless, (bottom, top) = np.isinf(ends).any(axis=0), ends.clip(low - 9 * (high - low), high + 9 * (high - low))
    corners = np.array([[left[row], bottom], [right[row], bottom], [right[row], top], [left[row], top]]).transpose(
        2, 0, 1
    )
    polygons = require("matplotlib.collections", "plot").PolyCollection
    style = {"facecolor": (color, 0.35), "linewidth": 0, "antialiased": False}
    ax.add_collection(polygons(corners[~endless], label=label, **style), autolim=False)
    if endless.any():
        style |= {"facecolor": (color, 0.12), "edgecolor": color, "hatch": "///", "linewidth": 0.6}
        ax.add_collection(polygons(corners[endless], label="unbounded", **style), autolim=False)
        ax.legend(loc="upper right")
    # A piece that is nearly a point would not fill a pixel.
    thin = top - bottom < (high - low) / 200
    ax.hlines((bottom + top)[thin] / 2, left[row][thin], right[row][thin], color=color, linewidth=1.5)
    ax.update_datalim([(left.min(), low), (right.max(), high)], updatey=False)
    ax.autoscale_view(scaley=False)


def sets(
    found: Sets, x: ArrayLike, *, color: str = _BLUE, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Any sets as a band over their own x [q]: the estimator's, the oracle's, another library's."""
    ax, x = _axis(ax), inputs.as_vector("x", x).astype(np.float64)
    order = np.argsort(x)
    cuts = np.concatenate([x[order[:1]], (x[order[1:]] + x[order[:-1]]) / 2, x[order[-1:]]])
    place = np.argsort(order)
    _bars(ax, cuts[place], cuts[place + 1], found, None, color, label)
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
    matrix, y = (inputs.as_matrix("x", x), None) if y is None else inputs.as_pairs(x, y)
    if matrix.shape[1] != 1:
        raise ValueError(f"x has {matrix.shape[1]} columns, but this plot needs one. Use cops_jax.plot.rows.")
    return matrix[:, 0], y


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
    ax.set(xlabel=fitted.columns[0] if fitted.columns else "x", ylabel="y")
    return ax


def p_value_map(fitted: Band, x: ArrayLike, y: ArrayLike, *, ax: "Axes | None" = None) -> "Axes":
    """The p-value over the range of one covariate `x` and of `y`. Its contours are the bands."""
    x, values = _one_covariate(fitted, x, None)[0], inputs.as_vector("y", y)
    left, middle, right = _columns(fitted, x)
    cuts, ax = np.linspace(*_span(values, margin=0.1), 201), _axis(ax)
    p = np.asarray(p_value_grid(fitted, middle, (cuts[:-1] + cuts[1:]) / 2))
    mesh = ax.pcolormesh(np.append(left, right[-1]), cuts, p.T, vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="p-value")
    ax.set(xlabel=fitted.columns[0] if fitted.columns else "x", ylabel="y")
    return ax


def coverage(table: Coverage, alpha: float = 0.1, *, ax: "Axes | None" = None) -> "Axes":
    """Coverage by bin or group, from `diagnostics.coverage_by`, beside the level 1 - alpha."""
    ax, place = _axis(ax), np.arange(len(table.groups))
    errors = np.stack([table.coverage - table.lower, table.upper - table.coverage])
    ax.errorbar(place, table.coverage, errors, fmt="o", color=_BLUE, capsize=3)
    ax.axhline(1 - alpha, color=_RED, linestyle="--", linewidth=1)
    shown = place[:: len(place) // 20 + 1]
    names = [str(group) for group in table.groups[shown]]
    ax.set_xticks(shown, names, rotation=0 if sum(map(len, names)) < 40 else 90)
    ax.set(xlabel="group", ylabel="coverage")
    return ax


def tuning_surface(tuned: Tuned, *, ax: "Axes | None" = None) -> "Axes":
    """Mean length on the tuning half for each candidate, with the choice marked. Grey is unbounded.

    For the local score the axes are bins and bandwidth. For the others they are the bandwidths in
    x and y, at the chosen bins.
    """
    ax, lengths, table = _axis(ax), np.asarray(tuned.lengths), np.asarray(tuned.candidates)
    chosen = int((table == np.asarray(tuned.bins)).reshape(len(table), -1).all(axis=1).argmax())
    if tuned.band.score == "local":
        shares = np.asarray(tuned._shares)[:, None]
        surface, labels, name = (np.where(shares > 0, lengths, 0) * shares).sum(axis=-1), table.tolist(), "bins"
        mark = chosen, surface[chosen].argmin()
    else:
        surface, labels, name = lengths[chosen].T, range(1, lengths.shape[2] + 1), "candidate bandwidth in x"
        mark = divmod(int(surface.argmin()), surface.shape[1])
    colors = _pyplot.get_cmap("viridis_r").with_extremes(bad="0.85")
    image = ax.imshow(np.ma.masked_invalid(surface), cmap=colors, origin="lower", aspect="auto")
    ax.plot(mark[1], mark[0], "*", color=_RED, markersize=14)
    ax.figure.colorbar(image, ax=ax, label="mean length")
    ax.set_xticks(range(len(tuned.grid)), [f"{value:.2g}" for value in np.asarray(tuned.grid)])
    ax.set_yticks(range(len(labels)), map(str, labels))
    ax.set(xlabel="bandwidth / rule of thumb" if tuned._relative else "bandwidth", ylabel=name)
    return ax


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
        covered, y = np.asarray(found.contains(y))[order], inputs.as_vector("y", y)[order]
        ax.scatter(place[covered], y[covered], s=10, color=_INK, linewidths=0, zorder=3)
        ax.scatter(place[~covered], y[~covered], s=24, color=_RED, marker="x", zorder=3)
    _bars(ax, place - 0.35, place + 0.35, found[order], None, _BLUE, None)
    ax.set(xlabel=f"{len(order)} of {len(found)} rows, by the middle of the set", ylabel="y")
    return ax
