"""The ends of hand-built sets, put into the layout that `Sets` relies on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import check_not_forked, detached, is_traced
from cops_jax._base.inputs.arrays import as_array


def as_ends(*given: Any) -> tuple[Any, Any, Any]:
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


def in_order(xp: Any, lower: Any, upper: Any) -> tuple[Any, Any]:
    """The same unions, as disjoint ascending intervals followed by unused slots."""
    real = lower <= upper
    lower, upper = (xp.sort(xp.where(real, ends, xp.inf), axis=-1) for ends in (lower, upper))
    # With both ends sorted apart, the union has a gap just where a left end passes the right end before it.
    gap = lower[..., 1:] > upper[..., :-1]
    edge = xp.ones_like(real[..., :1])
    lower = xp.sort(xp.where(xp.concatenate([edge, gap], axis=-1), lower, xp.inf), axis=-1)
    upper = xp.sort(xp.where(xp.concatenate([gap, edge], axis=-1), upper, xp.inf), axis=-1)
    return lower, xp.where(lower < xp.inf, upper, -xp.inf)
