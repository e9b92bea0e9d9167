"""Plots of sets through time."""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import ArrayLike, Names
from cops_jax._core.level_sets import Sets
from cops_jax.plot._drawing import BLUE, INK, RED, Covariate, add_legend, axis, bars, level_of, name_axes, name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class _Steps(NamedTuple):
    time: Covariate
    at: np.ndarray  # on the axis
    y: np.ndarray
    missed: np.ndarray  # False where y is missing

    @classmethod
    def read(cls, found: Sets, y: ArrayLike, time: Any) -> "_Steps":
        values = np.asarray(inputs.as_vector("y", y), np.float64)
        clock = Covariate(np.arange(len(values), dtype=float), None, "step") if time is None else Covariate.read(time)
        if found.merged.shape != values.shape or len(clock.values) != len(values) or not len(values):
            raise ValueError(
                f"The sets have shape {found.merged.shape}, with {len(values)} y and {len(clock.values)} times. "
                "Give one of each for every step of one series."
            )
        if isinstance(clock.code, Names) or not (np.diff(clock.values) >= 0).all():
            raise ValueError("time must hold numbers or dates that ascend. Sort the steps by it.")
        clock = clock._replace(name="time") if clock.name == "x" else clock
        return cls(clock, clock.place(clock.values), values, ~np.asarray(found.contains(values)) & ~np.isnan(values))


def stream(
    found: Sets,
    y: ArrayLike,
    time: ArrayLike | None = None,
    alpha: float = 0.1,
    *,
    color: str = BLUE,
    ax: "Axes | None" = None,
) -> "Axes":
    """The sets of a series through time, with y and its misses. `alpha` is that of the sets, for the legend."""
    inputs.as_alpha(alpha, scalar=True)
    steps = _Steps.read(found, y, time)
    half_step = np.median(np.diff(steps.at)) / 2 if len(steps.at) > 1 else 0.5
    cuts = np.concatenate([steps.at[:1] - half_step, (steps.at[:-1] + steps.at[1:]) / 2, steps.at[-1:] + half_step])
    ax = axis(ax)
    steps.time.mark_ticks(ax)
    bars(ax, cuts[:-1], cuts[1:], found, steps.y, color, f"{level_of(alpha)} set")
    size = np.clip(3000 / len(steps.y), 1, 12)
    dots: dict[str, Any] = {"linewidths": 0, "zorder": 3}
    ax.scatter(steps.at[~steps.missed], steps.y[~steps.missed], s=size, color=INK, label="covered", **dots)
    ax.scatter(steps.at[steps.missed], steps.y[steps.missed], s=3 * size, color=RED, label="missed", **dots)
    name_axes(ax, steps.time.name, name_of(y, "y"))
    add_legend(ax)
    return ax


def rolling_coverage(
    found: Sets,
    y: ArrayLike,
    time: ArrayLike | None = None,
    alpha: float = 0.1,
    *,
    window: int = 100,
    ax: "Axes | None" = None,
) -> "Axes":
    """The share of the last `window` steps that were covered, beside 1 - alpha. Steps without y do not count."""
    inputs.as_alpha(alpha, scalar=True)
    steps = _Steps.read(found, y, time)
    known = ~np.isnan(steps.y)
    window = max(min(inputs.as_count("window", window), known.sum()), 1)
    misses = np.append(0, steps.missed[known].cumsum())
    ax = axis(ax)
    steps.time.mark_ticks(ax)
    shares = 1 - (misses[window:] - misses[:-window]) / window
    ax.plot(steps.at[known][window - 1 :], shares, color=BLUE, linewidth=1, label=f"last {window} steps")
    ax.axhline(1 - alpha, color=RED, linestyle="--", linewidth=1, label=level_of(alpha))
    name_axes(ax, steps.time.name, "coverage")
    add_legend(ax)
    return ax
