"""Sets as text."""

import itertools

import numpy as np

from cops_jax._base.inputs import ArrayLike

_PRINTED_ROWS = 10


def listing(lower: np.ndarray, upper: np.ndarray, merged: np.ndarray) -> str:
    """The first few of many sets, a line each."""
    lines = [f"Sets of shape {merged.shape}"]
    for index in itertools.islice(np.ndindex(merged.shape), _PRINTED_ROWS):
        note = "  (gaps closed)" if merged[index] else ""
        lines.append(f"  {list(index)} {describe(lower[index], upper[index])}{note}")
    if merged.size > _PRINTED_ROWS:
        lines.append(f"  ... and {merged.size - _PRINTED_ROWS:,} more")
    return "\n".join(lines)


def describe(lower: ArrayLike, upper: ArrayLike) -> str:
    """One set as text, with enough digits to tell its ends apart."""
    ends = np.column_stack([np.asarray(lower), np.asarray(upper)])
    pieces = ends[ends[:, 0] <= ends[:, 1]]
    if not len(pieces):
        return "empty"
    digits = digits_for(pieces)
    return " U ".join(_interval(low, high, digits) for low, high in pieces)


def _interval(low: float, high: float, digits: int) -> str:
    opening = "(" if np.isinf(low) else "["
    closing = ")" if np.isinf(high) else "]"
    return f"{opening}{low:.{digits}g}, {high:.{digits}g}{closing}"


def digits_for(values: np.ndarray) -> int:
    """Significant digits that show the spread of these numbers, however large their offset."""
    finite = values[np.isfinite(values)].astype(np.float64)
    if not finite.any():
        return 4
    size = np.abs(finite).max()
    shared_digits = np.log10(size / np.ptp(finite)) if np.ptp(finite) else 2
    whole_digits = np.log10(size) + 1 if size < 1e12 else 0
    return int(np.clip(max(4 + shared_digits, whole_digits), 4, 16))
