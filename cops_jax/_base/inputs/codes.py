"""How the columns of an x that are not numbers become numbers. This happens on the host, before any tracing."""

import dataclasses
from typing import Any, TypeAlias

import jax
import numpy as np

from cops_jax._base import fetch, is_traced
from cops_jax._base.inputs.arrays import ArrayLike, as_vector
from cops_jax._base.inputs.labels import Names
from cops_jax._base.inputs.times import KINDS, Clock, as_times

Code: TypeAlias = Clock | Names | None
Codes: TypeAlias = tuple[Code, ...] | None
"""One for each column of x, or None if all hold numbers."""


@dataclasses.dataclass(frozen=True)
class _Parsed:
    """The columns of an x, with `Times` in place of those that hold times."""

    parts: list[Any]


def parse_times(x: ArrayLike) -> Any:
    """A stand-in for x that learning its codes and encoding it can share. Python's dates are slow to parse."""
    columns = split_columns(x) if _may_need_codes(x) else []
    times = [as_times(column) for column in columns]
    if not any(times):
        return x
    return _Parsed([found or column for found, column in zip(times, columns, strict=True)])


def split_columns(x: Any) -> list[Any]:
    """The columns of a frame, a matrix or a vector, each in a container that keeps its type."""
    if isinstance(x, _Parsed):
        return x.parts
    if hasattr(x, "columns") and hasattr(x, "iloc"):
        return [x.iloc[:, place] for place in range(x.shape[1])]
    if hasattr(x, "columns"):  # Polars lists their names, and Arrow the columns themselves.
        return [x[column] if isinstance(column, str) else column for column in x.columns]
    if getattr(x, "ndim", None) == 1 or hasattr(x, "to_list"):
        return [x]
    array = np.asarray(x) if hasattr(x, "dtype") else np.array(x, dtype=object)
    if array.ndim > 2:
        raise ValueError(f"x has shape {array.shape}. Give shape (n,) or (n, d).")
    return list(array.T) if array.ndim == 2 else [array.reshape(-1)]


def learn_clocks(x: ArrayLike) -> Codes:
    """A clock for each column of times."""
    times = [as_times(column) for column in split_columns(x)] if _may_need_codes(x) else []
    return tuple(found and Clock.learn(found) for found in times) if any(times) else None


def learn_codes(x: ArrayLike) -> Codes:
    """Learn a clock for each column of times, or names if x is one column of labels."""
    if (clocks := learn_clocks(x)) or not _may_need_codes(x):
        return clocks
    columns = split_columns(x)
    return (Names.learn(columns[0]),) if len(columns) == 1 and _holds_labels(columns[0]) else None


def _may_need_codes(x: ArrayLike) -> bool:
    if isinstance(x, list | tuple) and x:
        return any(map(_may_need_codes, x[0] if isinstance(x[0], list | tuple) and x[0] else x[:1]))
    if isinstance(x, float):
        return bool(np.isnan(x))  # It may stand for a missing date or label.
    if isinstance(x, jax.Array | int):
        return False
    return getattr(getattr(x, "dtype", None), "kind", "O") not in "biufc"


def _holds_labels(column: ArrayLike) -> bool:
    values = np.asarray(column)
    categorical = hasattr(getattr(column, "dtype", None), "categories")
    if values.dtype != object:
        return values.dtype.kind in "UT"
    return categorical or any(isinstance(value, str) for value in values)


def encode(x: ArrayLike, codes: Codes) -> Any:
    """x as a matrix of numbers. With no codes it stays as it is."""
    if codes is None:
        return x
    if is_traced(x):
        raise ValueError(
            "The band or its bins were made from dates or labels, which cannot be traced. Let the jitted function "
            "close over x, or turn x into numbers yourself before making them."
        )
    columns = split_columns(fetch(x))
    if len(columns) != len(codes):
        raise ValueError(f"x has {len(columns)} column(s), but the band or its bins have {len(codes)}. Pass those.")
    pairs = zip(columns, codes, strict=True)
    return np.column_stack([as_vector("x", column) if code is None else code.encode(column) for column, code in pairs])


def write_codes(codes: Codes) -> list[Any] | None:
    """Write codes as plain values, which JSON can hold."""

    def plain(code: Code) -> Any:
        if isinstance(code, Names):
            return {"kind": "labels", "labels": list(code.labels)}
        return code and {"kind": code.kind, "origin": code.origin}

    return None if codes is None else [plain(code) for code in codes]


def read_codes(entries: Any) -> Codes:
    """The inverse of `write_codes`."""

    def code(entry: object) -> Code:
        match entry:
            case None:
                return None
            case {"kind": "labels", "labels": [*labels]} if all(isinstance(label, str) for label in labels):
                return Names(tuple(labels))
            case {"kind": kind, "origin": int(origin)} if kind in KINDS and abs(origin) < 2**63:
                return Clock(kind, origin)
        raise ValueError(f"{entry!r} describes no column")

    return None if entries is None else tuple(map(code, entries))
