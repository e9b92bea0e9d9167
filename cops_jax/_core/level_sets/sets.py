"""Prediction sets: unions of closed intervals in arrays of fixed shape, and how they are printed."""

import dataclasses
import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import FieldsAsLeaves, in_place, indexed, sharded_like, to_device, to_numpy
from cops_jax._base.inputs import AnyArray, ArrayLike, as_array, float_dtype, is_traced, reject_rows
from cops_jax._core.level_sets.arithmetic import as_ends, cast_toward, combine, mapped, united

LINE = (-np.inf, np.inf)

_FIELDS = "lower", "upper", "merged"

_PRINTED_ROWS = 10


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Sets(FieldsAsLeaves):
    """One prediction set for each query. A vector of alphas adds a leading axis to everything.

    The arrays are JAX's, or NumPy's when the sets come from the estimator. To build sets by hand,
    give `merged` one entry for each set. Ends of that same shape mean one interval each, and
    intervals that overlap or are out of order are joined and sorted.

    Sets combine with a number, or one for each set, by +, -, * and /, as in `sets * scale + centre`.
    Ends are rounded outward. A number divided by sets has one more slot, since a piece that holds 0 falls in two.
    `sets | other` is the union, row by row. It has the slots of both, so no gap is closed.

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
            vars(self).update(zip(_FIELDS, as_ends(self.lower, self.upper, self.merged), strict=True))

    @classmethod
    def between(cls, lower: ArrayLike, upper: ArrayLike) -> "Sets":
        """One interval for each row, which is empty where lower > upper.

        The ends broadcast, so either may be one number, such as -inf. With ends [q, ...], each entry gets a set.
        NaN is an error, or under tracing gives the whole line.

        >>> Sets.between([0.0, 2.0], 1.0).length.tolist()
        [1.0, 0.0]
        """
        given = {"lower": lower, "upper": upper}
        ends = {name: as_array(name, value, in_place=True) for name, value in given.items()}
        try:
            np.broadcast_shapes(ends["lower"].shape, ends["upper"].shape)
        except ValueError:
            shapes = f"lower has shape {ends['lower'].shape} and upper {ends['upper'].shape}"
            raise ValueError(f"{shapes}. Give both the same shape, or one number for either.") from None
        for name, end in ends.items():
            if not is_traced(end):
                is_nan = np.atleast_1d(to_numpy(in_place(_is_nan, end)))
                cure = "For an empty set give lower > upper, and for no end an infinite one."
                reject_rows(is_nan, None, is_nan, f"{name} is NaN at row {{row}}, counting from 0. {cure}")
        arrays = [ends[name] for name, value in given.items() if type(value) not in (int, float)]
        on_device = is_traced(ends) or any(isinstance(value, Array) for value in given.values())
        dtype = float_dtype(*arrays) if on_device else np.result_type(*arrays or [float], np.float32)
        sets = trusted_sets(
            *in_place(_between, cast_toward(ends["lower"], dtype, -1), cast_toward(ends["upper"], dtype, 1))
        )
        sets = to_device(sets) if on_device and isinstance(sets.lower, np.ndarray) else sets
        return sharded_like((lower, upper), sets)

    @property
    def count(self) -> Array:
        """[q] The number of intervals."""
        return in_place(_count, self.lower, self.upper)

    @property
    def length(self) -> Array:
        """[q] The total length, which is infinite for an unbounded set."""
        return in_place(_length, self.lower, self.upper)

    @property
    def hull(self) -> Array:
        """[q, 2] The smallest interval around each set; (+inf, -inf) around an empty one."""
        return in_place(_hull, self.lower, self.upper)

    def contains(self, y: ArrayLike) -> Array:
        """[q] Whether each set holds its own entry of `y`, or one scalar `y`."""
        values = as_array("y", y, in_place=isinstance(self.lower, Array))
        queries = self.lower.shape[-2:-1]
        if values.shape == (*queries, 1):
            values = values.reshape(queries)
        if values.shape[-1:] not in ((), (1,), queries) and queries not in ((), (1,)):
            raise ValueError(f"y has shape {values.shape} but there are {queries[0]} sets. Give one y for each.")
        if isinstance(self.lower, Array) or is_traced(values) or values.dtype.kind != "f":
            with np.errstate(over="ignore"):
                values = values.astype(float_dtype(self.lower) if is_traced(values) else self.lower.dtype)
        return in_place(_contains, self.lower, self.upper, values)

    def map(self, function: Callable[[AnyArray], AnyArray]) -> "Sets":
        """The images of the sets under an increasing function of arrays, such as `jnp.exp`.

        An end outside the function's domain becomes unbounded. Ends are rounded outward by 8 units in
        the last place, so the function must be that accurate: use `expm1`, not `exp(y) - 1`. One that is
        seen to decrease is an error, or under tracing gives the whole line.
        """
        return trusted_sets(*mapped(self.lower, self.upper, function), self.merged)

    def _with(self, operation: str, other: ArrayLike) -> "Sets":
        if isinstance(other, Sets):
            return NotImplemented
        return trusted_sets(*combine(self.lower, self.upper, operation, other), self.merged)

    # NumPy and pandas then leave `array + sets` to us.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __add__(self, other: ArrayLike) -> "Sets":
        return self._with("+", other)

    def __sub__(self, other: ArrayLike) -> "Sets":
        return self._with("-", other)

    def __rsub__(self, other: ArrayLike) -> "Sets":
        return self._with("from", other)

    def __mul__(self, other: ArrayLike) -> "Sets":
        return self._with("*", other)

    def __truediv__(self, other: ArrayLike) -> "Sets":
        return self._with("/", other)

    def __rtruediv__(self, other: ArrayLike) -> "Sets":
        return self._with("into", other)

    def __neg__(self) -> "Sets":
        return self * -1

    def __or__(self, other: "Sets") -> "Sets":
        if not isinstance(other, Sets):
            return NotImplemented
        return trusted_sets(*united(self.lower, self.upper, self.merged, other.lower, other.upper, other.merged))

    __radd__ = __add__
    __rmul__ = __mul__

    def __getitem__(self, index: Any) -> "Sets":
        """Select along the leading axes: `sets[0]` is the first alpha, or else the first query."""
        merged = indexed(self.merged, index)
        if isinstance(index, int):
            range(len(self))[index]  # JAX clamps an index that is out of range; this raises.
        return trusted_sets(indexed(self.lower, index), indexed(self.upper, index), merged)

    def __len__(self) -> int:
        return len(self.merged)

    def __repr__(self) -> str:
        if is_traced(self.lower) or not isinstance(self.lower, Array | np.ndarray):
            return f"Sets(lower={self.lower!r}, upper={self.upper!r}, merged={self.merged!r})"
        return listing(to_numpy(self.lower), to_numpy(self.upper), to_numpy(self.merged))


def _is_nan(xp: ModuleType, values: AnyArray) -> AnyArray:
    return xp.isnan(values)


def _between(xp: ModuleType, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    lower, upper = xp.broadcast_arrays(lower, upper)
    is_unknown = xp.isnan(lower) | xp.isnan(upper)
    is_empty = (lower > upper) | (lower == xp.inf) | (upper == -xp.inf)
    lower = xp.where(is_unknown, -xp.inf, xp.where(is_empty, xp.inf, lower))
    upper = xp.where(is_unknown, xp.inf, xp.where(is_empty, -xp.inf, upper))
    return lower[..., None], upper[..., None], xp.zeros_like(lower, bool)


def _count(xp: ModuleType, lower: AnyArray, upper: AnyArray) -> AnyArray:
    return xp.sum(lower <= upper, axis=-1)


def _length(xp: ModuleType, lower: AnyArray, upper: AnyArray) -> AnyArray:
    return xp.maximum(upper - lower, 0).sum(axis=-1)


def _hull(xp: ModuleType, lower: AnyArray, upper: AnyArray) -> AnyArray:
    return xp.stack([lower[..., 0], upper.max(axis=-1)], axis=-1)


def _contains(xp: ModuleType, lower: AnyArray, upper: AnyArray, y: AnyArray) -> AnyArray:
    lower, y, upper = xp.broadcast_arrays(lower, y[..., None], upper)
    return ((lower <= y) & (y <= upper)).any(axis=-1)


def trusted_sets(lower: AnyArray, upper: AnyArray, merged: AnyArray) -> Sets:
    """Sets from arrays that are already laid out as the class describes."""
    return Sets.tree_unflatten(None, (lower, upper, merged))


def both_ends(sets: Sets) -> Array:
    """[..., 2 max_intervals] Each set's lower ends, and then its upper ones."""
    return jnp.concatenate([sets.lower, sets.upper], axis=-1)


def with_bounds_moving(sets: Sets, moves: Array, bounds: Array, d_bounds: Array) -> Sets:
    """The tangent of sets, from that of `both_ends`. An end at a bound moves with it, and an infinite one stays."""
    ends = both_ends(sets)
    moves = jnp.where(ends == bounds[0], d_bounds[0], jnp.where(ends == bounds[1], d_bounds[1], moves))
    lower, upper = jnp.split(jnp.where(jnp.isfinite(ends), moves, 0), 2, axis=-1)
    return trusted_sets(lower, upper, sets.merged)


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
