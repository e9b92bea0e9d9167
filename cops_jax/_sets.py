"""Prediction sets: unions of closed intervals in arrays of fixed shape."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._inputs import ArrayLike, as_array, is_traced
from cops_jax._pytree import pytree

_PRINTED_ROWS = 10


@pytree
class Sets:
    """One prediction set for each query. A vector of alphas adds a leading axis to everything.

    The arrays are JAX's, or NumPy's when the sets come from the estimator.

    Attributes:
        lower: [q, max_intervals] left ends, ascending. Unused slots hold +inf.
        upper: [q, max_intervals] right ends. Unused slots hold -inf.
        merged: [q] whether the narrowest gaps were closed to fit into `max_intervals`.
    """

    lower: Array
    upper: Array
    merged: Array

    @property
    def _numpy(self) -> Any:
        return np if isinstance(self.lower, np.ndarray) else jnp

    @property
    def count(self) -> Array:
        """[q] The number of intervals."""
        return (self.lower <= self.upper).sum(axis=-1)

    @property
    def length(self) -> Array:
        """[q] The total length, which is infinite for an unbounded set."""
        return self._numpy.maximum(self.upper - self.lower, 0).sum(axis=-1)

    @property
    def hull(self) -> Array:
        """[q, 2] The smallest interval around each set; (+inf, -inf) around an empty one."""
        return self._numpy.stack([self.lower[..., 0], self.upper.max(axis=-1)], axis=-1)

    def contains(self, y: ArrayLike) -> Array:
        """[q] Whether each set holds its own entry of `y`, or one scalar `y`."""
        values, queries = as_array("y", y), self.lower.shape[-2:-1]
        if values.shape == (*queries, 1):
            values = values[..., 0]
        if values.shape[-1:] not in ((), (1,), queries) and queries not in ((), (1,)):
            raise ValueError(f"y has shape {values.shape} but there are {queries[0]} sets. Give one y for each.")
        values = values if values.dtype.kind == "f" else values.astype(self.lower.dtype)  # int64 must not wrap
        values = (jnp if is_traced(values) else self._numpy).asarray(values)[..., None]
        inside = self._numpy.broadcast_arrays(self.lower, values, self.upper)
        return ((inside[0] <= inside[1]) & (inside[1] <= inside[2])).any(axis=-1)

    def __getitem__(self, index: Any) -> "Sets":
        """Select along the leading axes: `sets[0]` is the first alpha, or else the first query."""
        merged = self.merged[index]
        if isinstance(index, int):
            range(len(self))[index]  # JAX clamps an index that is out of range; this raises.
        return Sets(self.lower[index], self.upper[index], merged)

    def __len__(self) -> int:
        return len(self.merged)

    def __repr__(self) -> str:
        if is_traced(self.lower) or not isinstance(self.lower, Array | np.ndarray):
            return f"Sets(lower={self.lower!r}, upper={self.upper!r}, merged={self.merged!r})"
        lower, upper, merged = np.asarray(self.lower), np.asarray(self.upper), np.asarray(self.merged)
        lines = [f"Sets of shape {merged.shape}"]
        for _, index in zip(range(_PRINTED_ROWS), np.ndindex(merged.shape), strict=False):
            note = "  (gaps closed)" if merged[index] else ""
            lines.append(f"  {list(index)} {describe(lower[index], upper[index])}{note}")
        if merged.size > _PRINTED_ROWS:
            lines.append(f"  ... and {merged.size - _PRINTED_ROWS:,} more")
        return "\n".join(lines)


def describe(lower: ArrayLike, upper: ArrayLike) -> str:
    """One set as text, with enough digits to tell its ends apart."""
    pieces = np.array([pair for pair in zip(np.asarray(lower), np.asarray(upper), strict=True) if pair[0] <= pair[1]])
    if not len(pieces):
        return "empty"
    digits = digits_for(pieces)
    return " U ".join(
        f"{'(' if np.isinf(low) else '['}{low:.{digits}g}, {high:.{digits}g}{')' if np.isinf(high) else ']'}"
        for low, high in pieces
    )


def digits_for(values: np.ndarray) -> int:
    """Significant digits that show the spread of these numbers, however large their offset."""
    finite = values[np.isfinite(values)].astype(np.float64)
    if not finite.any():
        return 4
    size = np.abs(finite).max()
    offset = np.log10(size / np.ptp(finite)) if np.ptp(finite) else 2
    return int(np.clip(max(4 + offset, np.log10(size) + 1 if size < 1e12 else 0), 4, 16))
