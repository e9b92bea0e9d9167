"""Interval arithmetic on the ends of sets. Every rounding is outward. `xp` is NumPy or `jax.numpy`."""

import itertools
from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import check_not_forked, constant, detached, in_place, is_traced, to_device
from cops_jax._base.inputs import AnyArray, ArrayLike, as_array, float_dtype

_OPERATIONS: dict[str, Callable[[Any, Any], Any]] = {
    "+": lambda ends, value: ends + value,
    "-": lambda ends, value: ends - value,
    "*": lambda ends, value: ends * value,
    "/": lambda ends, value: ends / value,
    "from": lambda ends, value: value - ends,
    "into": lambda ends, value: value / ends,
}
_MAP_ERROR = 8  # in units of the last place, that a function such as exp may be off by
_ROUND_TRIP_ERROR = 4  # likewise, for two operations each way


def combine(lower: AnyArray, upper: AnyArray, operation: str, other: ArrayLike) -> tuple[AnyArray, AnyArray]:
    """The ends of the sets after an operation with one number, or one for each set."""
    value = _as_operand(other, lower.shape[:-1], operation)
    arrays = [lower] if type(other) in (int, float) else [lower, value]
    on_device = any(isinstance(array, jax.Array) for array in arrays)
    dtype = float_dtype(*arrays) if on_device else np.result_type(*arrays, np.float32)
    least = cast_toward(value, dtype, -1)
    most = cast_toward(value, dtype, 1)
    return in_place(
        _combine, cast_toward(lower, dtype, -1), cast_toward(upper, dtype, 1), least, most, operation=operation
    )


def _as_operand(other: ArrayLike, shape: tuple[int, ...], operation: str) -> AnyArray:
    value = as_array("The other operand", other, in_place=True)
    value = value.reshape(-1) if value.shape == (*shape[-1:], 1) and value.shape != shape else value
    if value.shape not in ((), (1,), shape[-1:], shape):
        raise ValueError(
            f"The sets have shape {shape} and the operand {value.shape}. Give one number, or one for each."
        )
    if not is_traced(value):
        found = jax.device_get(value)
        if not np.isfinite(found).all() or (operation == "/" and not found.all()):
            raise ValueError("Sets combine only with finite numbers, and cannot be divided by 0. Correct the operand.")
    value = value.reshape((1,) * (len(shape) - value.ndim) + value.shape + (1,) if shape else (1,))
    return to_device(value) if isinstance(other, jax.Array) and not isinstance(value, jax.Array) else value


def cast_toward(values: AnyArray, dtype: np.dtype, side: int) -> AnyArray:
    """The values in this dtype, rounded toward one side."""
    if values.dtype == dtype:
        return values
    with np.errstate(over="ignore"):
        cast = values.astype(dtype)
    xp = jnp if isinstance(cast, jax.Array) else np
    inward = cast.astype(values.dtype) < values if side > 0 else cast.astype(values.dtype) > values
    if not is_traced(cast):
        return xp.where(inward, xp.nextafter(cast, dtype.type(side * np.inf)), cast)
    fixed = constant(cast)  # `nextafter` has no derivative.
    moved = jnp.nextafter(fixed, dtype.type(side * np.inf)) + jnp.where(jnp.isfinite(cast), cast - fixed, 0)
    return jnp.where(inward, moved, cast)


def _combine(
    xp: ModuleType, lower: AnyArray, upper: AnyArray, least: AnyArray, most: AnyArray, operation: str
) -> tuple[AnyArray, AnyArray]:
    """The image of each piece, for an operand anywhere in [least, most]."""
    real = lower <= upper
    slots = lower.shape[-1]
    if operation == "into":  # A piece that holds 0 falls in two, so each is cut there first.
        real = xp.concatenate([real & (lower < 0), real & (upper >= 0)], axis=-1)
        lower = xp.concatenate([lower, xp.where(lower > 0, lower, 0.0)], axis=-1)
        upper = xp.concatenate([xp.where(upper < 0, upper, -0.0), upper], axis=-1)
        slots += 1
    # Each operation is monotone in both arguments, so its extremes are at the four corners.
    pairs = itertools.product((lower, upper), (least, most))
    corners = xp.stack([bound for end, value in pairs for bound in _corner(xp, end, value, operation)])
    sound = xp.isfinite(least) & xp.isfinite(most)
    if operation == "/":  # XLA may multiply by a reciprocal, and that of a huge number is flushed to 0.
        sound &= ((least > 0) | (most < 0)) & (xp.abs(most) < 1 / xp.finfo(most.dtype).tiny)
    low = xp.where(sound, corners.min(axis=0), -xp.inf)
    high = xp.where(sound, corners.max(axis=0), xp.inf)
    error = 3 if operation in ("/", "into") else 1  # A GPU divides less exactly.
    low, high = _outward(xp, low, high, real, error)
    return low[..., :slots], high[..., :slots]


def _corner(xp: ModuleType, end: AnyArray, value: AnyArray, operation: str) -> list[AnyArray]:
    """The result for one end, and a second one where that may have underflowed."""
    apply = _OPERATIONS[operation]
    endless = xp.isinf(end)
    # An infinite end would turn the gradient of the operand into NaN.
    far = apply(end, jax.lax.stop_gradient(value) if xp is jnp else value)
    found = xp.where(endless, far, apply(xp.where(endless, 1, end), value))
    found = xp.where(xp.isnan(found), 0, found)  # 0 times an infinite end
    if operation in ("+", "-", "from"):
        return [found]
    smallest = xp.sign(end) * xp.sign(value) * xp.finfo(end.dtype).tiny
    return [found, xp.where((found == 0) & ~endless, smallest, found)]


def _outward(xp: ModuleType, low: AnyArray, high: AnyArray, real: AnyArray, error: int) -> tuple[AnyArray, AnyArray]:
    """Intervals widened by so many units of the last place, joined where they then meet, and put in order."""
    limits = xp.finfo(low.dtype)
    low = xp.minimum(low, limits.max)
    high = xp.maximum(high, -limits.max)
    low = _nudged(xp, low, -1, xp.abs(low), error)
    high = _nudged(xp, high, 1, xp.abs(high), error)
    return in_order(xp, xp.where(real, low, xp.inf), xp.where(real, high, -xp.inf))


def _nudged(xp: ModuleType, values: AnyArray, side: int, size: AnyArray, units: int) -> AnyArray:
    """Move values toward a side, by so many units in the last place of a number of this size."""
    return values + size * (side * units * xp.finfo(values.dtype).eps)


def unscaled(xp: ModuleType, z: AnyArray, shift: AnyArray, scale: AnyArray, side: int, error: AnyArray = 0) -> AnyArray:
    """y = shift + scale * z, moved toward a side by more than the rounding of that and of z = (y - shift) / scale.

    So a y whose own z lies within some ends lies within their images. The shift may be off by `error`.
    """
    scaled = scale * z
    size = xp.abs(shift) + xp.where(xp.isfinite(scaled), xp.abs(scaled), 0)
    return _nudged(xp, shift + scaled, side, size, _ROUND_TRIP_ERROR) + side * error


def unscaled_ends(
    xp: ModuleType, lower: AnyArray, upper: AnyArray, shift: AnyArray, scale: AnyArray, error: AnyArray = 0
) -> tuple[AnyArray, AnyArray]:
    """The ends of sets of z as those of sets of y, by `unscaled`. The scale is positive, and unused slots stay so."""
    used = lower <= upper
    lower = xp.where(used, unscaled(xp, lower, shift, scale, -1, error), xp.inf)
    upper = xp.where(used, unscaled(xp, upper, shift, scale, 1, error), -xp.inf)
    return lower, upper


def united(*parts: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The union of two batches of sets, each given as its lower ends, upper ends and flags."""
    lower, upper, merged, other_lower, other_upper, other_merged = parts
    try:
        np.broadcast_shapes(merged.shape, other_merged.shape)
    except ValueError:
        raise ValueError(
            f"The sets have the shapes {merged.shape} and {other_merged.shape}. For a union, give as many of each."
        ) from None
    on_device = isinstance(lower, jax.Array) or isinstance(other_lower, jax.Array)
    dtype = float_dtype(lower, other_lower) if on_device else np.result_type(lower, other_lower)
    lows = (cast_toward(ends, dtype, -1) for ends in (lower, other_lower))
    highs = (cast_toward(ends, dtype, 1) for ends in (upper, other_upper))
    return in_place(_united, *lows, *highs, merged, other_merged)


def _united(
    xp: ModuleType, lower: AnyArray, other_lower: AnyArray, upper: AnyArray, other_upper: AnyArray, *flags: AnyArray
) -> tuple[AnyArray, AnyArray, AnyArray]:
    merged = xp.logical_or(*xp.broadcast_arrays(*flags))

    def side_by_side(*ends: AnyArray) -> AnyArray:
        return xp.concatenate([xp.broadcast_to(own, (*merged.shape, own.shape[-1])) for own in ends], axis=-1)

    return *in_order(xp, side_by_side(lower, other_lower), side_by_side(upper, other_upper)), merged


def mapped(lower: AnyArray, upper: AnyArray, function: Callable[[AnyArray], AnyArray]) -> tuple[AnyArray, AnyArray]:
    """The ends of the sets' images under an increasing function."""
    xp = jnp if isinstance(lower, jax.Array) else np
    if xp is jnp:
        check_not_forked()
    real = lower <= upper

    def at(ends: AnyArray) -> AnyArray:
        # The sets' own axes come last, so that the function may hold an array with an entry for each.
        with np.errstate(all="ignore"):
            found = function(xp.moveaxis(xp.where(real, ends, 0), -1, 0))
        if np.shape(found) != (ends.shape[-1], *ends.shape[:-1]):
            raise ValueError("map needs a function that acts on each entry of an array and keeps its shape.")
        found = found if jnp.issubdtype(found.dtype, jnp.floating) else found.astype(ends.dtype)
        return (jnp if isinstance(found, jax.Array) else np).moveaxis(found, 0, -1)

    low = at(lower)
    if low.dtype.itemsize < lower.dtype.itemsize:  # The function rounds its argument, so we do that first.
        upper = cast_toward(upper, low.dtype, 1)
        low = at(cast_toward(lower, low.dtype, -1))
    low, high, decreasing = in_place(_image, low, at(upper), real)
    if not is_traced(decreasing) and jax.device_get(decreasing):
        raise ValueError("map needs an increasing function. For a decreasing f, use -sets.map(lambda y: -f(y)).")
    return low, high


def _image(xp: ModuleType, low: AnyArray, high: AnyArray, real: AnyArray) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The images of sets, given those of their ends.

    An end outside the function's domain, as for the logarithm of a set that reaches below 0, is unbounded.
    """
    at_lower = xp.where(xp.isnan(low), -xp.inf, low)
    at_upper = xp.where(xp.isnan(high), xp.inf, high)
    rounding = _MAP_ERROR * xp.finfo(low.dtype).eps * xp.minimum(xp.abs(at_lower), xp.abs(at_upper))
    decreases = real & (at_lower - at_upper > rounding)
    low = xp.minimum(at_lower, at_upper)
    high = xp.maximum(at_lower, at_upper)
    high = xp.where(high == 0, xp.finfo(high.dtype).tiny, high)  # It may have underflowed.
    low, high = _outward(xp, xp.where(decreases, -xp.inf, low), xp.where(decreases, xp.inf, high), real, _MAP_ERROR)
    return low, high, decreases.any()


def as_ends(*given: ArrayLike) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Lower ends [..., intervals], upper ends and flags [...]."""
    lower, upper, merged = (
        values if isinstance(values, Array) else detached(as_array(name, values))
        for name, values in zip(("lower", "upper", "merged"), given, strict=True)
    )
    if lower.shape == upper.shape == merged.shape:
        lower = lower[..., None]
        upper = upper[..., None]
    if lower.shape != upper.shape or merged.shape not in ((), lower.shape[:-1]):
        raise ValueError(
            f"lower has shape {lower.shape}, upper {upper.shape} and merged {merged.shape}. For q sets, give "
            "merged the shape (q,), and both ends the shape (q,) or (q, intervals)."
        )
    xp = jnp if isinstance(lower, Array) or is_traced(upper, merged) else np
    if xp is jnp:
        check_not_forked()
    lower, upper = (ends if jnp.issubdtype(ends.dtype, jnp.floating) else ends.astype(float) for ends in (lower, upper))
    if merged.shape != lower.shape[:-1]:
        merged = xp.broadcast_to(merged, lower.shape[:-1])
    if is_traced(lower, upper) or not _is_in_order(*jax.device_get((lower, upper))):
        lower, upper = in_order(xp, lower, upper)
    return lower, upper, merged


def _is_in_order(lower: np.ndarray, upper: np.ndarray) -> bool:
    unused = (lower == np.inf) & (upper == -np.inf)
    apart = (lower[..., 1:] > upper[..., :-1]) & ~unused[..., :-1]
    return bool(((lower <= upper) | unused).all() and (apart | unused[..., 1:]).all())


def in_order(xp: ModuleType, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Lay out unions of any intervals as disjoint ascending ones, followed by unused slots."""
    real = lower <= upper
    lower, upper = (xp.sort(xp.where(real, ends, xp.inf), axis=-1) for ends in (lower, upper))
    # With both ends sorted apart, the union has a gap just where a left end passes the right end before it.
    gap = lower[..., 1:] > upper[..., :-1]
    edge = xp.ones_like(real[..., :1])
    lower = xp.sort(xp.where(xp.concatenate([edge, gap], axis=-1), lower, xp.inf), axis=-1)
    upper = xp.sort(xp.where(xp.concatenate([gap, edge], axis=-1), upper, xp.inf), axis=-1)
    return lower, xp.where(lower < xp.inf, upper, -xp.inf)


def possible_part(
    xp: ModuleType, lower: AnyArray, upper: AnyArray, low: AnyArray, high: AnyArray, is_whole: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The part of each set within [low, high], and perhaps only its whole numbers.

    A set that has no such part becomes the possible value nearest to its first piece.
    """
    low = xp.asarray(low, lower.dtype)
    high = xp.asarray(high, lower.dtype)
    least = xp.where(is_whole, xp.ceil(xp.maximum(lower, low)), xp.maximum(lower, low))
    most = xp.where(is_whole, xp.floor(xp.minimum(upper, high)), xp.minimum(upper, high))
    middle = xp.nan_to_num(lower[..., :1]) / 2 + xp.nan_to_num(upper[..., :1]) / 2
    nearest = xp.where(is_whole, xp.clip(xp.round(middle), xp.ceil(low), xp.floor(high)), xp.clip(middle, low, high))
    is_first = xp.arange(lower.shape[-1]).reshape(*(1,) * (lower.ndim - 1), -1) == 0
    is_emptied = is_first & (lower <= upper) & (least > most).all(axis=-1, keepdims=True)
    least = xp.where(is_emptied, nearest, least)
    most = xp.where(is_emptied, nearest, most)

    # Pieces with no whole number between them are one.
    is_next = (least <= most)[..., None, :] & (least[..., None, :] == most[..., None] + 1)
    most = xp.where(is_whole & (least <= most) & is_next.any(axis=-1), most + 1, most)
    least, most = in_order(xp, least, most)
    return xp.where(least == 0, 0, least), xp.where(most == 0, 0, most)  # which turns -0 into 0
