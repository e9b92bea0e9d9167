"""Frames: prediction sets as tidy ones, and sets for a long table of forecasts."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax._base.inputs import ArrayLike, as_count, check_choice
from cops_jax._core.level_sets import Sets
from cops_jax._host.extras import require
from cops_jax._host.files import PathLike, replacing

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

__all__ = ["backtest", "to_frame"]


def to_frame(
    sets: Sets, *, alpha: ArrayLike | None = None, index: ArrayLike | None = None, library: str = "pandas"
) -> "pd.DataFrame | pl.DataFrame":
    """A frame with one line per interval: `row`, `piece`, `lower`, `upper` and `merged`.

    An empty set keeps one line, with NaN ends, so that no row goes missing.

    Args:
        sets: from `predict` or `COPSRegressor.predict_set`.
        alpha: the alpha or alphas of the sets, for a first column. Sets for several alphas
            otherwise get the column `alpha_index`.
        index: the frame or series that the sets were predicted for, or one label for each set. Each line then has its
            row's label as its pandas index, so that `X.join(frame)` works. Polars gets a first column, `index`.
        library: "pandas" or "polars".
    """
    check_choice("library", library, ("pandas", "polars"))
    if hasattr(sets, "box"):
        raise TypeError("A region is no list of intervals. For the ends of each output, use its box.")
    lower, upper, merged = (np.atleast_1d(np.asarray(a)) for a in (sets.lower, sets.upper, sets.merged))
    if merged.ndim > 2:
        raise ValueError(f"These sets have shape {merged.shape}. Select one replication first, as in sets[0].")
    several = merged.ndim == 2
    merged = np.atleast_2d(merged)
    lower, upper = (ends.reshape(*merged.shape, ends.shape[-1]) for ends in (lower, upper))
    real = lower <= upper
    places = np.nonzero(real | (np.arange(real.shape[-1]) == 0))
    level, row, piece = places
    first: dict[str, Any] = {"alpha_index": level} if several else {}
    if alpha is not None:
        if np.size(alpha) != len(merged):
            raise ValueError(f"alpha has {np.size(alpha)} entries, but the sets are for {len(merged)}. Give one each.")
        first = {"alpha": np.ravel(alpha)[level]}
    ends = {name: np.where(real, values, np.nan)[places] for name, values in (("lower", lower), ("upper", upper))}
    columns = {**first, "row": row, "piece": piece, **ends, "merged": merged[level, row]}
    labels = None if index is None else _labels(index, merged.shape[1])
    if library == "pandas":
        pandas = require("pandas", "sklearn")
        own = labels if labels is None or isinstance(labels, pandas.Index) else pandas.Index(labels)
        return pandas.DataFrame(columns, index=None if own is None else own.take(row))
    polars = require("polars", "polars")
    if labels is None:
        return polars.DataFrame(columns)
    own = polars.Series([str(label) if isinstance(label, tuple) else label for label in labels])
    return polars.DataFrame({"index": own.gather(row)} | columns)


def _labels(index: Any, rows: int) -> Any:
    if hasattr(index, "iloc"):
        index = index.index
    elif np.ndim(index) != 1:
        raise ValueError("index must be a pandas frame or series, or one column of labels. Pick that column.")
    if len(index) != rows:
        raise ValueError(f"index has {len(index)} labels, but there are {rows} sets. Give one for each.")
    return index


def backtest(
    frame: "pd.DataFrame | pl.DataFrame",
    y: str,
    forecast: str,
    *,
    series: str | Sequence[str] | None = None,
    time: str | None = None,
    cutoff: str | None = None,
    x: str | None = None,
    bins: int = 4,
    horizon: int = 1,
    alpha: float = 0.1,
    bounds: tuple[float, float] | None = None,
    whole: bool | None = None,
    state: PathLike | None = None,
) -> "pd.DataFrame | pl.DataFrame":
    """The sets of `online` for a long table of forecasts, each series as if alone. It is `cops-jax backtest`.

    A table with the columns `unique_id`, `ds` and `cutoff`, as statsforecast and mlforecast write it, needs only `y`
    and `forecast`. The work is done on the CPU in float64.

    Args:
        frame: of pandas or polars, with a row for each forecast.
        y, forecast: the names of those columns. A y may be missing.
        series: the column or columns that tell series apart.
        time: a column of dates or numbers. Without it, the rows are taken to be in order.
        cutoff: a column with the last time whose y was known to each forecast. Each lead is then a stream of its own.
        x: the column that decides the bins; by default, the forecast. A label has a bin of its own, and so has a
            number if there are few, or if it piles up.
        bins: how many ranges the other numbers fall into.
        horizon: a set uses only the y of rows that lie at least so many earlier in its stream.
        alpha, bounds, whole: as for `online.init`.
        state: a file to go on from, if it exists, and to keep the new state in. A row that it has seen keeps its set.

    Returns:
        A copy of the frame with more columns: `pieces`, `length`, the ends `lower_1`, `upper_1`, ... of each piece,
        `covered` as 1 or 0, `bin`, and with cutoffs `lead`. If one of those names is taken, all begin with `cops_`.
    """
    from cops_jax._host import added_columns, panels  # These import polars.
    from cops_jax._host.stored import jobs

    setup = panels.Setup(
        y=str(y),
        forecast=str(forecast),
        series=tuple(map(str, [] if series is None else np.atleast_1d(series))),
        time=None if time is None else str(time),
        cutoff=None if cutoff is None else str(cutoff),
        x=None if x is None else str(x),
        bins=as_count("bins", bins),
        horizon=as_count("horizon", horizon),
        alpha=alpha,
        bounds=bounds,
        whole=whole,
    )
    origin = panels.Origin(lambda row: f"row {row} of the frame (counting from 0)", "{}=")
    table, setup, doubts = panels.read_frame(frame, setup, origin, goes_on=state is not None)
    outcome = panels.advance(table, setup, origin, jobs.read_if_there(state), goes_on=state is not None)
    for notice in (*doubts, *outcome.notices):
        warnings.warn(notice, stacklevel=2)

    described = panels.described(outcome.job)[outcome.entries]
    added = added_columns.set_columns(outcome.job.sets[outcome.entries])
    added = added.with_columns(described["covered"].cast(float), described["bin"])
    added = added if setup.cutoff is None else added.with_columns(described["lead"])
    if state is not None:
        with replacing(state) as file:
            jobs.write(file, outcome.job)
    return panels.with_columns(frame, added)
