"""An estimator's band or centiles against one column, for each group."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import ArrayLike, Names
from cops_jax._host.columns import TableColumn, read_columns
from cops_jax.plot._bands import strips_around
from cops_jax.plot._drawing import BLUE, STEPS, Covariate, add_legend, axis, bars, level_of, literal, name_axes, name_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLORS = (BLUE, "#d9822b", "#3f9b62", "#9163b6", "#b8475f", "#7a6a53", "#2aa5ad", "#555555")


def along(
    model: Any,
    X: Any,
    y: ArrayLike | None = None,
    *,
    x: Hashable | None = None,
    by: Hashable | None = None,
    alpha: float | None = None,
    levels: Sequence[float] | None = None,
    groups: ArrayLike | None = None,
    memberships: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A `COPSRegressor`'s band against the column `x`, in one colour for each value of the column `by`.

    Any other column is held at its median or its commonest value in the group, and the title says so. The dots then
    scatter more widely than the band.

    Args:
        model: a fitted estimator of one output.
        X: a frame or a matrix, as the model takes it. Each group is drawn over the range of its own rows.
        y: if given, the rows are drawn as dots.
        x: a column's name, or its place in a matrix. It may be left out if there is only one besides `by`.
        by: likewise, for a column of up to 8 values.
        alpha: by default the estimator's own.
        levels: draw these quantiles, such as [0.025, 0.5, 0.975], in place of the band.
        groups: [n] if the model was fitted with them. Without `by`, they give the colours.
        memberships: [n, g] likewise. Each colour's band is that of its commonest ones.
        ax: where to draw.
    """
    _check(model, X)
    columns = read_columns(X)
    group = None if by is None else _place(columns, "by", by)
    others = [place for place in range(len(columns)) if place != group]
    shown = others[0] if x is None and len(others) == 1 else _place(columns, "x", x)
    if groups is None and group is not None and model.groups_ is not None and model.group_by is None:
        groups = inputs.split_columns(X)[group]
    per_row = {name: own for name, own in (("groups", groups), ("memberships", memberships)) if own is not None}
    colours = columns[group] if group is not None else None if groups is None else TableColumn.read("group", groups)
    values = None if y is None else np.asarray(inputs.as_pairs(np.zeros(len(columns[shown].values)), y)[1])
    alpha = model.alpha if alpha is None else alpha
    covariate = Covariate(columns[shown].values, columns[shown].code, str(columns[shown].name))
    covariate = Covariate.read(inputs.split_columns(X)[shown]) if covariate.code else covariate

    ax = axis(ax)
    covariate.mark_ticks(ax)
    drawn = _rows_of_each(colours, covariate)
    centiles = np.atleast_1d([] if levels is None else levels)
    what = (
        f"{level_of(alpha)} band" if levels is None else "Centiles " + ", ".join(f"{100 * own:g}" for own in centiles)
    )
    for (name, rows), color in zip(drawn, _COLORS, strict=False):
        at, queries = _queries(X, columns, shown, rows)
        options = {key: _commonest(own, rows, len(at)) for key, own in per_row.items()}
        label = what if colours is None else literal(f"{colours.title} {name}")
        if values is not None:
            size = np.clip(4000 / len(values), 1.5, 12)
            place = covariate.place(covariate.values[rows])
            ax.scatter(place, values[rows], s=size, color=color, alpha=0.5, linewidths=0, zorder=1.5)
        if levels is None:
            left, right, found = strips_around(at, model.predict_set(queries, alpha, **options), covariate)
            bars(ax, covariate.place(left), covariate.place(right), found, values, color, label)
        else:
            quantiles = model.predict_quantiles(queries, centiles, groups=options.get("groups"))
            _centiles(ax, covariate.place(at), quantiles, centiles, color, label)
    held = [literal(columns[place].title) for place in others if place != shown]
    names = ", ".join(held) if len(held) < 5 else f"{len(held)} other columns"
    if held or colours is not None:
        ax.set_title(f"{what}, with {names} held at typical values" if held else what, fontsize="medium")
    name_axes(ax, covariate.name if isinstance(columns[shown].name, str) else columns[shown].title, name_of(y, "y"))
    add_legend(ax)
    return ax


def _place(columns: list[TableColumn], argument: str, name: Hashable) -> int:
    names = [column.name for column in columns]
    if name is None:
        raise ValueError(f"X has several columns. Name the one to draw along with x=, among {names}.")
    if not isinstance(name, Hashable) or name not in names:
        raise ValueError(f"{argument}= is no column of X. Name one of {names}. Labels of your own go to groups=.")
    return names.index(name)


def _check(model: Any, X: Any) -> None:
    if not hasattr(model, "_promise") or not hasattr(model, "band_"):
        raise TypeError(
            f"along needs a fitted COPSRegressor; got {type(model).__name__}. Fit it; or for a band, use plot.band."
        )
    if model._bounds.ndim > 1:
        raise ValueError("This estimator has several outputs, which have no band. Use plot.region.")
    if isinstance(X, Mapping) or not read_columns(X):
        raise ValueError("along needs X as a frame or a dense matrix. For any other X, use plot.rows.")


def _commonest(values: Any, rows: np.ndarray, count: int) -> Any:
    """So many copies of the commonest of these rows."""
    codes = np.column_stack([column.values[rows] for column in read_columns(values)])
    _, first, counts = np.unique(codes, axis=0, return_index=True, return_counts=True)
    return _taken(
        values if hasattr(values, "shape") else np.asarray(values), np.full(count, rows[first[counts.argmax()]])
    )


def _rows_of_each(colours: TableColumn | None, covariate: Covariate) -> list[tuple[str, np.ndarray]]:
    """Each colour's name, and its rows whose x is known."""
    is_known = np.isfinite(covariate.values)
    if not is_known.any():
        raise ValueError(f"Column {covariate.name!r} of X holds no value. Draw along another.")
    if colours is None:
        return [("", np.flatnonzero(is_known))]
    count = len(np.unique(colours.values))
    if count > len(_COLORS):
        raise ValueError(f"There are {count:,} groups to draw. Give rows of at most {len(_COLORS)} at a time.")
    names, member = colours.grouped(count)
    found = [(name, np.flatnonzero(is_known & (member == place))) for place, name in enumerate(names)]
    return [(name, rows) for name, rows in found if len(rows)]


def _queries(X: Any, columns: list[TableColumn], shown: int, rows: np.ndarray) -> tuple[np.ndarray, Any]:
    """Places on the axis, and the X that asks about them.

    Fractions get an even grid. Of anything else, such as codes, the model may know only the values that occur.
    """
    at, first = np.unique(columns[shown].values[rows], return_index=True)
    some = slice(None, None, len(at) // (4 * STEPS) + 1)
    is_even = columns[shown].code is None and len(at) > len(_COLORS)
    is_even = is_even and bool((at != np.floor(at)).any())
    at = np.linspace(at[0], at[-1], STEPS) if is_even else at[some]
    taken = [np.full(len(at), _typical_row(column, rows)) for column in columns]
    taken[shown] = taken[shown] if is_even else rows[first[some]]
    parts = [_taken(part, own) for part, own in zip(inputs.split_columns(X), taken, strict=True)]
    parts[shown] = at if is_even else parts[shown]
    if hasattr(X, "column_names"):  # Arrow
        return at, type(X).from_pydict(dict(zip(X.column_names, parts, strict=True)))
    if hasattr(X, "columns"):
        return at, type(X)(dict(zip(X.columns, parts, strict=True)))
    return at, np.column_stack(parts)


def _typical_row(column: TableColumn, rows: np.ndarray) -> int:
    """A row with the median value, or the commonest label."""
    values = column.values[rows]
    if isinstance(column.code, Names):
        return int(rows[np.argmax(values == np.bincount(values.astype(int)).argmax())])
    return int(rows[np.argsort(values)[np.isfinite(values).sum() // 2]])


def _taken(column: Any, rows: np.ndarray) -> Any:
    if hasattr(column, "iloc"):
        return column.iloc[rows].reset_index(drop=True)
    return column.take(rows) if hasattr(column, "to_pylist") else column[rows]


def _centiles(ax: "Axes", at: np.ndarray, quantiles: np.ndarray, levels: np.ndarray, color: str, label: str) -> None:
    """A line for each level, with the median's heavier. One that is unbounded has a gap."""
    for values, level in zip(quantiles.T, levels, strict=True):
        ax.plot(
            at,
            np.where(np.isfinite(values), values, np.nan),
            color=color,
            linewidth=2.2 if level == 0.5 else 1.2,
            label=label,
        )
