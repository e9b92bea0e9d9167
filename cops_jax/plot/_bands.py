"""Plots of prediction sets."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import ArrayLike, Names
from cops_jax._core.bands import Band
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.covariates import check_band, without_codes
from cops_jax._host.api.predict import p_value_grid, predict, predict_quietly
from cops_jax._host.extras import require
from cops_jax.plot._drawing import (
    BLUE,
    INK,
    RED,
    STEPS,
    Covariate,
    add_legend,
    axis,
    bars,
    dots,
    level_of,
    name_axes,
    name_of,
    span,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_USUAL_ALPHA = float("0.1")  # This very object means that none was given.
_SLOTS = 32
_MOST_ASKED = 2000  # rows, where each would need a search of its own


def band(
    fitted: Any,
    x: ArrayLike,
    y: ArrayLike | None = None,
    alpha: float = _USUAL_ALPHA,
    *,
    method: str = "exact",
    color: str = BLUE,
    ax: "Axes | None" = None,
) -> "Axes":
    """The band over the range of one covariate `x`, and with `y`, the data and its misses.

    `fitted` is a `Band`, or a `COPSRegressor` of one column, whose own alpha is then the default.
    """
    if is_estimator := hasattr(fitted, "predict_set"):
        inputs.check_choice("method for an estimator", method, ("exact",))
        alpha = fitted.alpha if alpha is _USUAL_ALPHA else alpha
    else:
        check_band(fitted)
    level = inputs.as_alpha(alpha, scalar=True)
    covariate = Covariate.read(x, None if is_estimator else fitted)
    values = None if y is None else np.asarray(inputs.as_pairs(covariate.values, y)[1])
    if is_estimator:
        at, queries = _queries_for(fitted, x, covariate)
        left, right, found = strips_around(at, fitted.predict_set(queries, level, max_intervals=_SLOTS), covariate)
    else:
        left, middle, right = covariate.strips(fitted)
        found = predict(without_codes(fitted), middle, level, method, max_intervals=_SLOTS)
    ax = axis(ax)
    covariate.mark_ticks(ax)
    bars(ax, covariate.place(left), covariate.place(right), found, values, color, f"{level_of(level)} band")
    if values is not None:
        known = np.flatnonzero(np.isfinite(covariate.values))
        at = covariate.values[known]
        slots = _SLOTS if len(known) <= _MOST_ASKED else 8  # The same as for the strips shares their compile.
        if len(known) > _MOST_ASKED and (is_estimator or fitted.score != "local"):  # A row takes its strip's set.
            own = jax.device_get(found)[np.searchsorted(left, at, "right").clip(min=1) - 1]
        elif is_estimator:
            own = fitted.predict_set(_as_model_takes(fitted, x, _rows_of(x, known)), level, max_intervals=slots)
        else:
            own = predict_quietly(without_codes(fitted), at, level, method, slots)
        values = values[known]
        dots(ax, covariate.place(at), values, ~np.asarray(own.contains(values)) & ~np.isnan(values))
    name_axes(ax, covariate.name, name_of(y, "y"))
    add_legend(ax)
    return ax


def band_as_shown(
    fitted: Band, sets_of: Callable[[Band, np.ndarray], Sets], x: ArrayLike, y: ArrayLike, alpha: float, ax: "Axes"
) -> None:
    """`band`, with the sets that the command line makes of a band's own."""
    covariate = Covariate.read(x, fitted)
    values = np.asarray(inputs.as_pairs(covariate.values, y)[1])
    left, middle, right = covariate.strips(fitted)
    found = sets_of(without_codes(fitted), middle)
    covariate.mark_ticks(ax)
    bars(ax, covariate.place(left), covariate.place(right), found, values, BLUE, f"{level_of(alpha)} band")
    if len(values) > _MOST_ASKED:  # A row takes its strip's set.
        own = found[np.searchsorted(left, covariate.values, "right").clip(min=1) - 1]
    else:
        own = sets_of(without_codes(fitted), covariate.values)
    dots(ax, covariate.place(covariate.values), values, ~np.asarray(own.contains(values)))
    name_axes(ax, covariate.name, name_of(y, "y"))
    add_legend(ax)


def _queries_for(model: Any, x: ArrayLike, covariate: Covariate) -> tuple[np.ndarray, Any]:
    """Places on the axis, and the X that asks an estimator about them.

    Floats get an even grid. Of anything else the model may know only the values that occur.
    """
    if getattr(model, "n_features_in_", 1) != 1:
        raise ValueError(f"The estimator has {model.n_features_in_} columns, but this plot needs one. Use plot.along.")
    (column,) = inputs.split_columns(x)
    if covariate.code is None and np.asarray(column).dtype.kind == "f":
        column = np.linspace(*span(covariate.values, margin=0.02), STEPS)
        at = column
    else:
        known = np.flatnonzero(np.isfinite(covariate.values))
        at, first = np.unique(covariate.values[known], return_index=True)
        column = _rows_of(x, known[first])
    return at, _as_model_takes(model, x, column)


def _rows_of(x: ArrayLike, rows: np.ndarray) -> Any:
    (column,) = inputs.split_columns(x)
    return column.iloc[rows] if hasattr(column, "iloc") else column[rows]


def _as_model_takes(model: Any, x: ArrayLike, column: ArrayLike) -> Any:
    """Values of the one covariate, in the kind of X that was fitted."""
    if not hasattr(model, "feature_names_in_"):
        return np.asarray(column)[:, None] if hasattr(model, "n_features_in_") else np.asarray(column)
    is_polars = type(x).__module__.startswith("polars")
    library = require("polars", "polars") if is_polars else require("pandas", "sklearn")
    return library.DataFrame({model.feature_names_in_[0]: column})


def strips_around(x: np.ndarray, found: Sets, covariate: Covariate) -> tuple[np.ndarray, np.ndarray, Sets]:
    """Left and right ends for each distinct pair of an x and a set. A strip reaches halfway to the next x."""
    drawn = np.unique(np.column_stack([x, found.lower, found.upper]), axis=0, return_index=True)[1]
    values, place = np.unique(x[drawn], return_inverse=True)
    if isinstance(covariate.code, Names) or len(values) == 1:
        return x[drawn] - 0.4, x[drawn] + 0.4, found[drawn]
    cuts = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    return cuts[place], cuts[place + 1], found[drawn]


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
    found: Sets,
    x: ArrayLike,
    *,
    alpha: float | None = None,
    color: str = BLUE,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Any sets as a band over their own x [q]: the estimator's, the oracle's, another library's.

    Sets that share an x share its strip, and overlap where they differ. Sets do not know their level, so give their
    `alpha` for the legend, or a `label` of your own.
    """
    covariate = Covariate.read(x)
    left, right, found = strips_around(_one_each(found, "x", covariate.values), found, covariate)
    covariate.mark_ticks(ax := axis(ax))
    bars(ax, covariate.place(left), covariate.place(right), found, None, color, label or _name_of_sets(alpha))
    name_axes(ax, "" if covariate.name == "x" else covariate.name, "")
    add_legend(ax)
    return ax


def _name_of_sets(alpha: float | None) -> str:
    return "prediction set" if alpha is None else f"{level_of(alpha)} set"


def p_value_map(fitted: Band, x: ArrayLike, y: ArrayLike, *, alpha: float = 0.1, ax: "Axes | None" = None) -> "Axes":
    """The p-value over the range of one covariate `x` and of `y`. The red contour, at `alpha`, is the band's edge."""
    check_band(fitted)
    inputs.as_alpha(alpha, scalar=True)
    covariate = Covariate.read(x, fitted)
    cuts = np.linspace(*span(inputs.as_vector("y", y), margin=0.1), 201)
    left, middle, right = covariate.strips(fitted)
    heights = (cuts[:-1] + cuts[1:]) / 2
    p = np.asarray(p_value_grid(without_codes(fitted), middle, heights))
    sides = covariate.place(np.concatenate([left[:1], (right[:-1] + left[1:]) / 2, right[-1:]]))
    covariate.mark_ticks(ax := axis(ax))
    if p.min() < alpha <= p.max():
        # Each strip is sampled near both of its sides, so that the contour steps where the band does.
        near_sides = (sides[:-1, None] + np.outer(np.diff(sides), [0.001, 0.999])).ravel()
        inside = (p >= alpha).repeat(2, axis=0).T.astype(float)
        ax.contour(near_sides, heights, inside, levels=[0.5], colors=RED, linewidths=1.2)
    mesh = ax.pcolormesh(sides, cuts, p.T, vmin=0, vmax=1, rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="p-value").ax.axhline(alpha, color=RED)
    ax.plot([], [], color=RED, label=f"edge of the {level_of(alpha)} band")
    add_legend(ax)
    name_axes(ax, covariate.name, name_of(y, "y"))
    return ax


def rows(
    found: Sets,
    y: ArrayLike | None = None,
    *,
    alpha: float | None = None,
    label: str | None = None,
    most: int = 100,
    ax: "Axes | None" = None,
) -> "Axes":
    """One set for each row, for x of any dimension, ordered by the middle of the set.

    Of more than `most` rows, an even selection is drawn. With `y`, misses are red crosses. `alpha` and `label` are as
    for `sets`.
    """
    if found.merged.ndim != 1 or not len(found):
        raise ValueError(f"The sets have shape {found.merged.shape}. Give at least one, and one alpha: sets[i].")
    ax = axis(ax)
    hull = np.asarray(found.hull, np.float64)
    order = np.argsort(np.where(np.isfinite(hull), hull, 0).sum(axis=1), kind="stable")
    order = order[np.linspace(0, len(order) - 1, min(inputs.as_count("most", most), len(order))).round().astype(int)]
    place = np.arange(len(order), dtype=np.float64)
    if y is not None:
        values = _one_each(found, "y", y)
        covered = np.asarray(found.contains(values))[order]
        values = values[order]
        ax.scatter(place[covered], values[covered], s=10, color=INK, linewidths=0, zorder=3, label="covered")
        ax.scatter(place[~covered], values[~covered], s=24, color=RED, marker="x", zorder=3, label="missed")
    bars(ax, place - 0.35, place + 0.35, found[order], None, BLUE, label or _name_of_sets(alpha))
    add_legend(ax)
    drawn = f"{len(order):,} of {len(found):,}" if len(order) < len(found) else f"{len(found):,}"
    name_axes(ax, f"{drawn} rows, by the middle of the set", name_of(y, "y"))
    return ax
