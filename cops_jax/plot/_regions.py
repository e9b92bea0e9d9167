"""A plot of one prediction region."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import ArrayLike
from cops_jax._host.api.regions import Regions
from cops_jax.plot._drawing import BLUE, INK, RED, add_legend, axis, level_of, name_axes, span

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 400  # of the grid, along each side


def region(
    found: Regions,
    y: ArrayLike | None = None,
    *,
    data: ArrayLike | None = None,
    alpha: float | None = None,
    color: str = BLUE,
    ax: "Axes | None" = None,
) -> "Axes":
    """One region of two outputs, with its holes and islands, and its box for comparison.

    Args:
        found: one region, such as `regions[0]`.
        y: [2] the truth.
        data: [n, 2] other rows, for the background.
        alpha: that of the region, for the legend.
    """
    if not isinstance(found, Regions):
        raise TypeError(f"Expected one of the regions of several outputs; got {type(found).__name__}.")
    if found.level.size != 1 or found.bounds.shape[-1] != 2:
        raise ValueError(f"This plot needs one region of two outputs; got {found}. Pick one, as in regions[0].")
    found = found[(0,) * found.level.ndim]
    name = "region" if alpha is None else f"{level_of(alpha)} region"
    truth = _points("y", y, found)
    others = _points("data", data, found)
    box = np.asarray(found.box, np.float64)
    means = np.asarray(found.density.means)[np.asarray(found.density.weights) > 0]
    fallback = means[:0] if np.isfinite(box).all() else means
    limits = [span(box[j], truth[:, j], others[:, j], fallback[:, j], margin=0.05) for j in range(2)]

    ax = axis(ax)
    is_empty = (box[:, 0] > box[:, 1]).any()
    is_unbounded = bool(not is_empty and np.isinf(box).any())
    style: dict[str, Any] = {"facecolor": (color, 0.35), "edgecolor": color, "hatch": "///" * is_unbounded}
    ax.fill([], [], label=f"{name}, empty" if is_empty else f"{name}, unbounded" if is_unbounded else name, **style)
    if not is_empty:
        _fill(ax, found, [ends.clip(*own) for ends, own in zip(box, limits, strict=True)], color, is_unbounded)
        # An island that is narrower than the grid would not show.
        members = means[np.asarray(found.contains(means))]
        ax.scatter(members[:, 0], members[:, 1], s=1, color=color, alpha=0.5, linewidths=0)
    if np.isfinite(box).all():
        ax.plot(box[0, [0, 1, 1, 0, 0]], box[1, [0, 0, 1, 1, 0]], "--", color=color, linewidth=1, label="its box")
    if len(others):
        size = np.clip(3000 / len(others), 1, 12)
        ax.scatter(others[:, 0], others[:, 1], s=size, color=INK, alpha=0.4, linewidths=0, label="data")
    if len(truth):
        label = "truth" if np.asarray(found.contains(truth)).all() else "truth, missed"
        ax.scatter(truth[:, 0], truth[:, 1], marker="*", s=160, color=RED, edgecolors="white", zorder=4, label=label)
    low, high = limits[1]
    ax.set(xlim=limits[0], ylim=(low, high + 0.08 * (high - low)))  # with room for the legend
    name_axes(ax, *(found.names or ("first output", "second output")))
    add_legend(ax)
    return ax


def _fill(ax: "Axes", found: Regions, ranges: list[np.ndarray], color: str, is_unbounded: bool) -> None:
    """The grid reaches a step past the ranges, so that outlines close."""
    steps = np.arange(-1, _STEPS + 2) / _STEPS
    grid = np.meshgrid(*(low + (high - low) * steps for low, high in ranges))
    inside = np.asarray(found.contains(np.stack(grid, axis=-1)), float)
    if inside.any():
        ax.contourf(*grid, inside, [0.5, 1.5], colors=[color], alpha=0.35, hatches=["///" * is_unbounded])
    if 0 < inside.mean() < 1:
        ax.contour(*grid, inside, [0.5], colors=[color], linewidths=0.8)


def _points(name: str, values: Any, found: Regions) -> np.ndarray:
    """[n, 2] Points of two outputs."""
    if values is None:
        return np.empty((0, 2))
    points = inputs.as_array(name, inputs.match_outputs(values, found.names, name))
    if points.ndim > 2 or points.shape[-1:] != (2,):
        raise ValueError(f"{name} has shape {points.shape}. Give two outputs for each row.")
    return points.reshape(-1, 2)
