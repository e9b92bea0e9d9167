"""The columns of a user's frame, in the types that the command reads from a file; and the frame with more."""

import functools
from typing import Any

import numpy as np
import polars as pl

from cops_jax._base import inputs
from cops_jax._host.added_columns import giving_way
from cops_jax._host.panels.rows import doubts_of_order
from cops_jax._host.panels.setups import Origin, Setup, checked_setup, with_usual_names
from cops_jax._host.panels.times import as_column


def read_frame(frame: Any, given: Setup, origin: Origin, *, goes_on: bool) -> tuple[pl.DataFrame, Setup, list[str]]:
    """The columns that are needed, the setup with its usual names filled in, and any doubts of the rows' order."""
    columns = _columns_of(frame)
    for name in (given.y, given.forecast, given.x, given.time, given.cutoff, *given.series):
        if name is not None and name not in columns:
            raise ValueError(f"The frame has no column {name!r}. Its columns are {list(map(str, frame.columns))}.")

    @functools.cache
    def values(name: str) -> pl.Series:
        return _as_values(name, columns[name])

    @functools.cache
    def labels(name: str) -> pl.Series:
        return _as_labels(name, columns[name])

    setup, doubts = with_usual_names(given, list(columns), values, labels, origin, goes_on=goes_on)
    setup = checked_setup(setup, origin, goes_on=goes_on)
    read = {name: labels(name) for name in setup.series}
    read |= {name: values(name) for name in (setup.x, setup.time, setup.cutoff) if name and name not in read}
    read |= {name: _as_numbers(name, columns[name]) for name in (setup.y, setup.forecast)}
    table = pl.DataFrame(read)
    if setup.time is not None:
        return table, setup, doubts
    dated = [values(name) for name, column in columns.items() if name not in setup.series and _is_dated(column)]
    return table, setup, doubts_of_order(table, setup, [own for own in dated if own.dtype.is_temporal()], origin)


def with_columns(frame: Any, added: pl.DataFrame) -> Any:
    """A copy of the frame with more columns."""
    added = giving_way(added, list(map(str, frame.columns)))
    if isinstance(frame, pl.DataFrame):
        return frame.hstack(added)
    return frame.assign(**{column.name: column.to_numpy() for column in added})


def _columns_of(frame: Any) -> dict[str, Any]:
    """Each column by its name. The levels of a pandas index count as columns, and one with no name as "index"."""
    if not (isinstance(frame, pl.DataFrame) or (hasattr(frame, "iloc") and hasattr(frame, "columns"))):
        raise TypeError(f"Expected a DataFrame of pandas or polars; got {type(frame).__name__}. Convert it first.")
    names = list(map(str, frame.columns))
    if len(set(names)) < len(names):
        raise ValueError("The frame has several columns of one name. Rename all but one.")
    if not len(frame):
        raise ValueError("The frame has no rows. Give at least one.")
    if isinstance(frame, pl.DataFrame):  # NumPy has no type for them.
        frame = frame.with_columns(pl.selectors.decimal().cast(pl.Float64))
    levels = [] if isinstance(frame, pl.DataFrame) else enumerate(frame.index.names)
    index = {"index" if name is None else str(name): frame.index.get_level_values(level) for level, name in levels}
    return index | dict(zip(names, inputs.split_columns(frame), strict=True))


def _as_labels(name: str, column: Any) -> pl.Series:
    labels = pl.Series(name, inputs.as_labels(column).tolist(), pl.String)
    return labels.set(labels == inputs.MISSING_LABEL, None)


def _as_values(name: str, column: Any) -> pl.Series:
    """Times, numbers or else labels."""
    if times := inputs.as_times(column, name):
        microseconds = pl.Series(name, times.elapsed / np.timedelta64(1, "us"), nan_to_null=True)
        return as_column(microseconds, times.kind)
    return _as_labels(name, column) if inputs.learn_codes(column) else _as_numbers(name, column)


def _as_numbers(name: str, column: Any) -> pl.Series:
    return pl.Series(name, inputs.as_vector(f"Column {name!r}", column).astype(np.float64), nan_to_null=True)


def _is_dated(column: Any) -> bool:
    """Whether a column's first value is a time."""
    try:
        return inputs.as_times(np.asarray(column[:1])) is not None
    except ValueError:
        return False
