"""The columns by which a table gets its rows' sets."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import polars as pl

from cops_jax._core.level_sets import Sets


def set_columns(sets: Sets) -> pl.DataFrame:
    """`pieces`, `length` and the ends of each piece."""
    sets = jax.device_get(sets)
    count = sets.count
    columns: dict[str, Any] = {"pieces": count.astype(np.int64), "length": sets.length.astype(np.float64)}
    for piece in range(count.max(initial=1)):
        for name, ends in (("lower", sets.lower), ("upper", sets.upper)):
            columns[f"{name}_{piece + 1}"] = np.where(count > piece, ends[:, piece].astype(np.float64), np.nan)
    return pl.DataFrame(columns, nan_to_null=True)


def giving_way(columns: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Name the added columns. If the table has one of their names, all get a prefix."""
    taken = {name.casefold() for name in names}
    while taken & {name.casefold() for name in columns.columns}:
        columns = columns.rename({name: f"cops_{name}" for name in columns.columns})
    return columns
