"""Prediction sets as tidy frames."""

from typing import TYPE_CHECKING, Any

import numpy as np

from cops_jax._base.inputs import ArrayLike, check_choice
from cops_jax._core.level_sets import Sets
from cops_jax._host.extras import require

if TYPE_CHECKING:
    import pandas as pd
    import polars as pl

__all__ = ["to_frame"]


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
