"""Prediction sets as tidy frames."""

from typing import Any

import numpy as np

from cops_jax._host import require
from cops_jax._inputs import ArrayLike, check_choice
from cops_jax._level_sets import Sets

__all__ = ["to_frame"]


def to_frame(sets: Sets, *, alpha: ArrayLike | None = None, library: str = "pandas") -> Any:
    """A frame with one line per interval: `row`, `piece`, `lower`, `upper` and `merged`.

    An empty set keeps one line, with NaN ends, so that no row goes missing.

    Args:
        sets: from `predict` or `COPSRegressor.predict_set`.
        alpha: the alpha or alphas of the sets, for a first column. Sets for several alphas
            otherwise get the column `alpha_index`.
        library: "pandas" or "polars".
    """
    check_choice("library", library, ("pandas", "polars"))
    lower, upper, merged = (np.atleast_1d(np.asarray(a)) for a in (sets.lower, sets.upper, sets.merged))
    if merged.ndim > 2:
        raise ValueError(f"These sets have shape {merged.shape}. Select one replication first, as in sets[0].")
    several, merged = merged.ndim == 2, np.atleast_2d(merged)
    lower, upper = (ends.reshape(*merged.shape, ends.shape[-1]) for ends in (lower, upper))
    real = lower <= upper
    level, row, piece = index = np.nonzero(real | (np.arange(real.shape[-1]) == 0))
    first: dict[str, Any] = {"alpha_index": level} if several else {}
    if alpha is not None:
        if np.size(alpha) != len(merged):
            raise ValueError(f"alpha has {np.size(alpha)} entries, but the sets are for {len(merged)}. Give one each.")
        first = {"alpha": np.ravel(alpha)[level]}
    ends = {name: np.where(real, values, np.nan)[index] for name, values in (("lower", lower), ("upper", upper))}
    module = require("pandas", "sklearn") if library == "pandas" else require("polars", "polars")
    return module.DataFrame({**first, "row": row, "piece": piece, **ends, "merged": merged[level, row]})
