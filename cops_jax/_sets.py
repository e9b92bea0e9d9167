"""Prediction sets: unions of closed intervals in arrays of fixed shape."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._inputs import ArrayLike, as_array, is_traced

_FIELDS = "lower", "upper", "merged"
_PRINTED_ROWS = 10


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Sets:
    """One prediction set for each query. A vector of alphas adds a leading axis to everything.

    The arrays are JAX's, or NumPy's when the sets come from the estimator. To build sets by hand,
    give `merged` one entry for each set. Ends of that same shape mean one interval each, and
    intervals that overlap or are out of order are joined and sorted.

    Attributes:
        lower: [q, max_intervals] left ends, ascending. Unused slots hold +inf.
        upper: [q, max_intervals] right ends. Unused slots hold -inf.
        merged: [q] whether the narrowest gaps were closed to fit into `max_intervals`.
    """

    lower: Array
    upper: Array
    merged: Array

    def __post_init__(self) -> None:
        if all(hasattr(ends, "__array__") or type(ends) in (list, tuple) for ends in (self.lower, self.upper)):
            vars(self).update(zip(_FIELDS, _laid_out(self.lower, self.upper, self.merged), strict=True))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Array]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _FIELDS], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "Sets":
        """JAX may put anything in place of the arrays, so nothing is checked."""
        sets = object.__new__(cls)
        vars(sets).update(zip(_FIELDS, leaves, strict=True))
        return sets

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
        return trusted_sets(self.lower[index], self.upper[index], merged)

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


def trusted_sets(lower: Any, upper: Any, merged: Any) -> Sets:
    """Sets from arrays that are already laid out as the class describes."""
    return Sets.tree_unflatten(None, (lower, upper, merged))


def _laid_out(*given: Any) -> tuple[Any, Any, Any]:
    """Hand-built ends and flags, in the layout that the methods of `Sets` rely on."""
    lower, upper, merged = (
        values if isinstance(values, Array) else as_array(name, values)
        for name, values in zip(_FIELDS, given, strict=True)
    )
    if lower.shape == upper.shape == merged.shape:
        lower, upper = lower[..., None], upper[..., None]
    if lower.shape != upper.shape or merged.shape not in ((), lower.shape[:-1]):
        raise ValueError(
            f"lower has shape {lower.shape}, upper {upper.shape} and merged {merged.shape}. For q sets, give "
            "merged the shape (q,), and both ends the shape (q,) or (q, intervals)."
        )
    xp = jnp if isinstance(lower, Array) or is_traced(upper, merged) else np
    lower, upper = (ends if jnp.issubdtype(ends.dtype, jnp.floating) else ends.astype(float) for ends in (lower, upper))
    if merged.shape != lower.shape[:-1]:
        merged = xp.broadcast_to(merged, lower.shape[:-1])
    if is_traced(lower, upper) or not _is_in_order(*jax.device_get((lower, upper))):
        lower, upper = _in_order(xp, lower, upper)
    return lower, upper, merged


def _is_in_order(lower: np.ndarray, upper: np.ndarray) -> bool:
    unused = (lower == np.inf) & (upper == -np.inf)
    apart = (lower[..., 1:] > upper[..., :-1]) & ~unused[..., :-1]
    return bool(((lower <= upper) | unused).all() and (apart | unused[..., 1:]).all())


def _in_order(xp: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The same unions, as disjoint ascending intervals followed by unused slots."""
    real = lower <= upper
    lower, upper = (xp.sort(xp.where(real, ends, xp.inf), axis=-1) for ends in (lower, upper))
    # With both ends sorted apart, the union has a gap just where a left end passes the right end before it.
    gap, edge = lower[..., 1:] > upper[..., :-1], xp.ones_like(real[..., :1])
    lower = xp.sort(xp.where(xp.concatenate([edge, gap], axis=-1), lower, xp.inf), axis=-1)
    upper = xp.sort(xp.where(xp.concatenate([gap, edge], axis=-1), upper, xp.inf), axis=-1)
    return lower, xp.where(lower < xp.inf, upper, -xp.inf)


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
