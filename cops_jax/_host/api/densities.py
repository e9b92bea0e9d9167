"""What `learned` asks of a density, and how it gets that from one that has only `score` and `sets`."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sized
from types import ModuleType
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import in_place, inputs, padded_size, resized, spread, stack, to_device
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import Boxes, Labels, Partition
from cops_jax._core.level_sets import Sets, cut_to
from cops_jax._host.api.regions import Regions
from cops_jax._host.api.scores import as_scores

T = TypeVar("T")
S = TypeVar("S", covariant=True)

_ROUNDING_OF_ENDS = 4  # floats, by which a threshold is raised so that centre + threshold still reaches a tied y
_FEWEST_ROWS = 20
_FEWEST_DRAWS = 50  # to tell by whether they follow the density
_MOST_ROWS = 200


class Density(Protocol[S]):
    """A model's answer for q rows. Any pytree with these two methods is one; it need not inherit from this class."""

    def score(self, y: Any) -> Array:
        """[q] How strange each row's y is. Larger is stranger, inf is allowed, and NaN is bad input."""

    def sets(self, threshold: Any) -> S:
        """All y whose score is up to each row's threshold [q]. Usually these are `Sets`.

        Any other type must also allow for a threshold of inf. With no x, a threshold [1] serves all rows, unless the
        density has a `len` or all its arrays have the same.
        """


class FullDensity(Protocol):
    """A density that also allows for its own rounding, skips masked rows and keeps to bounds."""

    @property
    def _worst_score(self) -> float:
        """The threshold from which every y is a member."""

    def _checked(self) -> "FullDensity":
        """Check the shapes, and give back the axis of rows that `vmap` may have taken off."""

    def _rows(self) -> int | None:
        """How many rows there are, if that is known."""

    def _check_outputs(self, outputs: int | None) -> None:
        """Refuse a band whose y had so many columns, where None is a vector."""

    def _as_y(self, y: ArrayLike) -> AnyArray:
        """y in the shape that is scored."""

    def _scores(self, y: AnyArray, dtype: np.dtype, mask: AnyArray) -> AnyArray:
        """The scores of rows that are to be ranked, in this dtype."""

    def _ties(self, y: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
        """The least and the largest score that ties with each candidate's."""

    def _sets(self, thresholds: AnyArray, bounds: AnyArray, max_intervals: int) -> Any:
        """The sets within the bounds, for thresholds [q] or [alphas, q]."""

    def _misfit(self, rows: np.ndarray, y: np.ndarray) -> float:
        """Kolmogorov's distance of some rows' y from being draws of their densities; NaN if that is not known."""


def as_density(density: Any) -> FullDensity:
    """A density in full. One that wraps a full one, or overrides either method, is asked through those two."""
    owner = next((cls for cls in type(density).__mro__ if {"score", "sets"} & vars(cls).keys()), object)
    if "_ties" in vars(owner):
        return density._checked()
    if not all(callable(getattr(density, name, None)) for name in ("score", "sets")):
        raise TypeError(
            "density must be learned.Curves(nodes, values), for several outputs learned.Mixtures(weights, means, "
            f"roots), or have the methods score(y) and sets(threshold); got {type(density).__name__}."
        )
    return _OwnDensity(density)


@dataclasses.dataclass(frozen=True)
class _OwnDensity:
    """A user's density. Nothing is known of its arrays, so it is called as it stands, on rows that are not padded."""

    density: Density[Any]
    _worst_score = np.inf

    def _checked(self) -> "_OwnDensity":
        return self

    def _rows(self) -> int | None:
        is_record = isinstance(self.density, tuple | Mapping)  # Its length is that of its fields.
        if isinstance(self.density, Sized) and not is_record:
            return len(self.density)
        lengths = {leaf.shape[0] for leaf in jax.tree.leaves(self.density) if getattr(leaf, "ndim", 0)}
        return lengths.pop() if len(lengths) == 1 else None

    def _check_outputs(self, outputs: int | None) -> None:
        pass

    def _as_y(self, y: ArrayLike) -> AnyArray:
        array = inputs.as_array("y", y, in_place=True)
        return array if array.ndim else array.reshape(1)

    def _scores(self, y: AnyArray, dtype: np.dtype, mask: AnyArray) -> AnyArray:
        y = y if _may_be_classes(y) else inputs.as_floats(y, dtype)
        y = y if mask is None else in_place(_with_masked_rows_filled, y, mask)
        scores = inputs.as_array("density.score(y)", self.density.score(to_device(y)), in_place=True)
        if scores.shape != y.shape[:1] and (scores.shape, len(y)) != ((), 1):
            raise ValueError(
                f"density.score(y) has shape {scores.shape} for y of shape {y.shape}. Give one score for each row: "
                "reduce the other axes, as by their largest, or rank each entry with cops_jax.scores."
            )
        return as_scores("density.score(y)", scores.reshape(-1), dtype, mask, may_blur=True)

    def _ties(self, y: AnyArray, dtype: np.dtype) -> tuple[AnyArray, AnyArray]:
        scores = self._scores(y, dtype, None)
        return scores, scores

    def _sets(self, thresholds: AnyArray, bounds: AnyArray, max_intervals: int) -> Any:
        def at(threshold: AnyArray) -> Any:
            # A formula may make NaN of an infinite threshold, or of its gradient. Those rows of `Sets` are filled in.
            raised, finite = in_place(_raised, threshold)
            found = self.density.sets(finite)
            if isinstance(found, Sets):
                return _cut(found, threshold, bounds, max_intervals)
            return _within(self.density.sets(raised), bounds)

        return for_each_alpha(at, thresholds)

    def _misfit(self, rows: np.ndarray, y: np.ndarray) -> float:
        return np.nan


def _may_be_classes(y: AnyArray) -> bool:
    """Whether y holds whole numbers that JAX's integers can hold. Larger ones would wrap around in silence."""
    if jnp.issubdtype(y.dtype, jnp.floating):
        return False
    held = jax.dtypes.canonicalize_dtype(y.dtype)
    return held == y.dtype or bool((y.astype(held) == y).all())


def _with_masked_rows_filled(xp: ModuleType, y: AnyArray, mask: AnyArray) -> AnyArray:
    """A masked row gets the y of a kept one, since its NaN would reach the gradient of what the rows share."""
    return xp.where(mask.reshape(-1, *(1,) * (y.ndim - 1)), y, y[mask.argmax()][None])


def _raised(xp: ModuleType, threshold: AnyArray) -> tuple[AnyArray, AnyArray]:
    """A threshold raised by a few floats, and the same with 1 in place of inf."""
    step = _ROUNDING_OF_ENDS * float(xp.finfo(threshold.dtype).eps)
    raised = xp.where(threshold > 0, threshold * (1 + step), threshold * (1 - step))
    return raised, xp.where(threshold == xp.inf, 1, raised)


def _cut(found: Sets, threshold: AnyArray, bounds: AnyArray, max_intervals: int) -> Sets:
    if found.merged.shape[:1] != threshold.shape and threshold.shape != (1,):
        raise ValueError(
            f"density.sets gave sets of shape {found.merged.shape} for {len(threshold):,} threshold(s). Give x a row "
            "for each row of the density."
        )
    return cut_to(found, threshold, bounds, max_intervals=max_intervals)


def _within(found: Any, bounds: AnyArray) -> Any:
    """Regions within the bounds. Any other type holds all members as it is, and only its maker can cut it."""
    if isinstance(found, Regions) and bounds.shape == found.bounds.shape[-2:]:
        return dataclasses.replace(found, bounds=in_place(_narrower, found.bounds, bounds))
    return found


def _narrower(xp: ModuleType, own: AnyArray, bounds: AnyArray) -> AnyArray:
    return own.clip(*(xp.broadcast_to(side, own.shape) for side in bounds))


def as_thresholds(threshold: ArrayLike, rows: int, places: AnyArray) -> AnyArray:
    """Thresholds [q] or [alphas, q] for so many rows, rounded up to their precision or that of these y."""
    array = inputs.as_array("threshold", threshold, in_place=True)
    if array.ndim > 2 or array.shape[-1:] not in ((), (1,), (rows,)):
        raise ValueError(f"threshold has shape {array.shape}. Give one number, or one for each of the {rows:,} rows.")
    rounded = as_scores("threshold", array.reshape(array.shape or 1), inputs.float_dtype(array, places), may_blur=True)
    return spread(rounded, (*array.shape[:-1], rows))


def for_each_alpha(solve: Callable[[AnyArray], T], thresholds: AnyArray) -> T:
    """`solve` for thresholds [q], or its stacked results for [alphas, q]."""
    if thresholds.ndim == 1:
        return solve(thresholds)
    if inputs.is_traced(thresholds):
        return jax.lax.map(solve, thresholds)
    return stack([solve(own) for own in in_place(_rows_of, thresholds)])


def _rows_of(_: ModuleType, matrix: AnyArray) -> list[AnyArray]:
    return list(matrix)


def padded_rows(arrays: T, *others: Any) -> T:
    """Arrays with a row for each density, padded to one of a few sizes unless they or the `others` are traced."""
    rows = len(jax.tree.leaves(arrays)[0])
    return resized(arrays, max(rows, 1) if inputs.is_traced(arrays, others) else padded_size(rows))


def check_length(kind: str, densities: int, name: str, rows: int) -> None:
    if densities != rows:
        raise ValueError(
            f"There are {densities:,} {kind}(s), but {name} has {rows:,} row(s). Give one {kind} for each row. "
            "To share one, repeat it with broadcast_to."
        )


def refuse_other_kind(fitted: int | None, asked: int | None) -> None:
    """Refuse a density of another number of outputs than a band's, where None is a curve's."""

    def kind(outputs: int | None) -> str:
        return "Curves" if outputs is None else f"Mixtures of {outputs} output(s)"

    if fitted != asked:
        raise ValueError(
            f"This band was fitted on {kind(fitted)}, not {kind(asked)}. Ask it with densities from the same model."
        )


def as_output_bounds(bounds: Any, y: AnyArray, mask: AnyArray) -> AnyArray:
    """[2, d] from a pair (low, high), of which each is None, one number for all outputs, or one for each."""
    if bounds is None:
        return np.array([[-np.inf], [np.inf]], inputs.float_dtype(y)).repeat(y.shape[1], axis=1)
    outputs = y.shape[1]
    sides = [_for_each(side, outputs) for side in bounds] if hasattr(bounds, "__len__") else []
    if [len(side) for side in sides] != [outputs, outputs]:
        raise ValueError(f"bounds must be a pair (low, high), each None, one number or {outputs}; got {bounds}.")
    found = [inputs.as_bounds(ends, y[:, j], mask) for j, ends in enumerate(zip(*sides, strict=True))]
    return (jnp if inputs.is_traced(found) else np).stack(found, axis=1)


def _for_each(side: Any, outputs: int) -> list[Any]:
    return list(side) if isinstance(side, list | tuple) or np.ndim(side) else [side] * outputs


def warn_if_swapped(
    density: FullDensity, y: AnyArray, x: AnyArray, partition: Partition, mask: AnyArray = None
) -> None:
    """Warn if x and y seem to have changed places.

    `learned` takes y first, since its x is optional, and `cops_jax` x.
    """
    holds_numbers = not (partition._codes or isinstance(partition, Labels))
    if inputs.is_traced(y, x, partition, mask) or not holds_numbers or y.size != x.size:
        return
    rows = inputs.some_rows(len(y), mask, _MOST_ROWS)
    if len(rows) < _FEWEST_ROWS:
        return
    x = inputs.rows_on_host(x, rows)
    y = inputs.rows_on_host(y, rows)
    by_chance = 1.63 / np.sqrt(len(rows))  # True draws pass this once in 100 times.
    if isinstance(partition, Boxes) and _share_beyond(partition, x) > 0.5 > _share_beyond(partition, y):
        sign = "Most x lie far beyond the partition's edges, while y lies among them"
    elif len(rows) >= _FEWEST_DRAWS and density._misfit(rows, x) < by_chance < density._misfit(rows, y) - 0.1:
        sign = "x looks like a draw from each row's curve, while y does not"
    else:
        return
    warnings.warn(f"{sign}. Have they changed places? Here y comes before x, so write x= by name.", stacklevel=3)


def _share_beyond(boxes: Boxes, x: np.ndarray) -> float:
    """The share of rows that lie past an outermost edge by more than the widest bin. One edge alone gives no width."""
    beyond = np.zeros(len(x), bool)
    for column, table in zip(x.T, jax.device_get(boxes.edges), strict=True):
        edges = np.unique(table[np.isfinite(table)])
        if len(edges) > 1:
            width = np.diff(edges).max()
            beyond |= (column < edges[0] - width) | (column > edges[-1] + width)
    return float(beyond.mean())
