"""`learned.Curves`."""

import dataclasses
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import FieldsAsLeaves, detached, in_place, indexed, inputs, resized, sharded_like
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.learned import (
    CurveArrays,
    Faults,
    curve_scores,
    curve_sets,
    curve_ties,
    curves_from_draws,
    curves_from_histogram,
    curves_from_quantiles,
    faults,
)
from cops_jax._core.level_sets import Sets
from cops_jax._host.api.densities import as_thresholds, check_length, for_each_alpha, padded_rows, refuse_other_kind
from cops_jax._host.api.notices import awaited

_CURES = Faults(
    nodes="has nodes that are out of order or not finite. Sort them, and the values with them.",
    not_finite="has a value that is NaN or infinite. If it is the exp of a log density, subtract each row's largest.",
    negative="has a negative value. Give the density itself, not its logarithm or logits.",
    no_area="is all zero, or has no width. Let its nodes reach the y at which the density is positive.",
)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Curves(FieldsAsLeaves):
    """A density of y for each of q rows: straight between its nodes, and 0 outside them.

    It need not be normalised. A node may repeat, which makes a step, as in a histogram; at the step the higher value
    holds. Curves have `len` and take an index of rows. Their scores and sets are differentiable.

    Attributes:
        nodes: [G] for all rows, or [q, G]. Values of y, in ascending order.
        values: [q, G] the density at the nodes: finite, at least 0, and somewhere positive.

    >>> len(Curves([0, 1, 2], [[0, 1, 0], [1, 1, 0]]))
    2
    """

    nodes: Array
    values: Array

    _worst_score = 0.0
    _slack = 0.0  # Scores tie within this much more, as a share of themselves.

    def __post_init__(self) -> None:
        vars(self).update(vars(detached(self._checked())))

    @classmethod
    def from_draws(cls, draws: ArrayLike, *, bandwidth: ArrayLike | None = None) -> "Curves":
        """A kernel density of each row's draws [q, draws], for a model that only samples.

        Draws may tie. A faint tail reaches far beyond them, so that a y out there is ranked by its distance. The
        `bandwidth` is one number or [q]. By default it follows the narrowest mode of each row.
        """
        rows = _as_rows("draws", draws, fewest=2)
        dtype = inputs.float_dtype(rows)
        if bandwidth is not None:
            bandwidth = inputs.as_floats(inputs.as_positive("bandwidth", bandwidth, len(rows), "rows"), dtype)
        found = curves_from_draws(*padded_rows((inputs.as_floats(rows), bandwidth)))
        return trusted_curves(*resized(found, len(rows)))

    @classmethod
    def from_quantiles(cls, levels: ArrayLike, values: ArrayLike) -> "Curves":
        """The density of each row's quantiles `values` [q, L], at distinct `levels` [L] from 0 to 1.

        Crossed quantiles are sorted, and tied ones make a narrow peak. Tails hold the mass beyond the outermost.
        """
        rows = _as_rows("values", values, fewest=2)
        at = inputs.as_array("levels", levels)
        if at.shape != rows.shape[1:]:
            raise ValueError(
                f"levels has shape {at.shape} and values {rows.shape}. Give levels (L,) and values (q, L)."
            )
        at = inputs.as_floats(at, inputs.float_dtype(rows))
        if not inputs.is_traced(at) and not (((at >= 0) & (at <= 1)).all() and len(np.unique(at)) == len(at)):
            raise ValueError(f"levels must be distinct and lie from 0 to 1; got {at}. Divide percentiles by 100.")
        found = curves_from_quantiles(at, padded_rows(inputs.as_floats(rows), at))
        return trusted_curves(*resized(found, len(rows)))

    @classmethod
    def from_histogram(cls, edges: ArrayLike, masses: ArrayLike) -> "Curves":
        """Steps with these `masses` [q, G] between the `edges` [G + 1] or [q, G + 1]. A set holds whole cells.

        The masses need not add up to 1. Cells may differ in width, and one with no width is an atom.
        """
        cells = _as_rows("masses", masses, fewest=1, is_y=False)
        is_shared = inputs.as_array("edges", edges, in_place=True).ndim == 1
        ends = _as_rows("edges", edges, fewest=2)
        if ends.shape != (1 if is_shared else len(cells), cells.shape[1] + 1):
            raise ValueError(
                f"edges has shape {np.shape(edges)} and masses {cells.shape}. For q rows and G cells, give masses the "
                "shape (q, G), and edges (G + 1,) or (q, G + 1)."
            )
        _reject(_descends, ends, "The edges at row {row}, counting from 0, are out of order. Sort them.")
        _reject(_is_no_mass, cells, "The masses at row {row}, counting from 0, are negative or all zero. Give chances.")
        dtype = inputs.float_dtype(ends, cells)
        ends, cells = (inputs.as_floats(array, dtype) for array in (ends, cells))
        rows = len(cells)
        nodes, values = curves_from_histogram(
            ends[0] if is_shared else padded_rows(ends, cells), padded_rows(cells, ends)
        )
        return trusted_curves(nodes if is_shared else resized(nodes, rows), resized(values, rows))

    def score(self, y: ArrayLike) -> Array:
        """[q] Minus the share of each curve's area that lies no higher than the curve is at its y.

        It runs from -1 at the peak to 0 where the curve is 0, and is rounded up.
        """
        curves = self._checked()
        candidates = curves._as_y(y)
        inputs.check_finite("y", candidates)
        dtype = inputs.float_dtype(candidates, curves.nodes)
        curves._check_precision(dtype)
        return sharded_like(y, curves._scores(candidates, dtype, None))

    def sets(self, threshold: ArrayLike, *, max_intervals: int = 8) -> Sets:
        """All y whose score is up to the threshold: one number, [q] or [alphas, q]. Ends are rounded outward."""
        curves = self._checked()
        thresholds = as_thresholds(threshold, len(curves), curves.nodes)
        curves._check_precision(thresholds.dtype)
        line = np.array([-np.inf, np.inf], thresholds.dtype)
        sets = curves._sets(thresholds, line, inputs.as_count("max_intervals", max_intervals))
        return sharded_like((threshold, self.values), sets, thresholds.ndim - 1)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], Any]:
        return super().tree_flatten_with_keys()[0], self._slack

    @classmethod
    def tree_unflatten(cls, slack: Any, leaves: Any) -> "Curves":
        curves = super().tree_unflatten(None, leaves)
        vars(curves).update({"_slack": slack} if slack else {})
        return curves

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> "Curves":
        if isinstance(rows, int):
            range(len(self))[rows]  # JAX clamps an index that is out of range; this raises.
        rows = np.asarray(rows) if isinstance(rows, list) else rows
        nodes = self.nodes if self.nodes.ndim == 1 else indexed(self.nodes, rows)
        return trusted_curves(nodes, indexed(self.values, rows), slack=self._slack)._checked()

    # The rest is what `FullDensity` describes.

    def _checked(self) -> "Curves":
        nodes = inputs.as_array("nodes", self.nodes, in_place=True)
        values = inputs.as_array("values", self.values, in_place=True)
        if values.ndim not in (1, 2) or values.shape[-1] < 2 or nodes.shape not in (values.shape, values.shape[-1:]):
            raise ValueError(
                f"nodes has shape {nodes.shape} and values {values.shape}. For q rows and G nodes, at least 2, give "
                "values the shape (q, G), and nodes (G,) or (q, G)."
            )
        if values.ndim == 1:  # one row, as under a `vmap` over rows
            values = values[None]
        return trusted_curves(nodes, values, slack=self._slack)

    def _rows(self) -> int:
        return len(self)

    def _check_outputs(self, outputs: int | None) -> None:
        refuse_other_kind(outputs, None)

    def _as_y(self, y: ArrayLike) -> AnyArray:
        vector = inputs.as_vector("y", y, in_place=True)
        check_length("curve", len(self), "y", len(vector))
        return vector

    def _scores(self, y: AnyArray, dtype: np.dtype, mask: AnyArray) -> Array:
        arguments = _padded(self._arrays(dtype, mask), inputs.as_floats(y, dtype))
        return resized(awaited(f"scoring {len(y):,} rows", lambda: curve_scores(*arguments)), len(y))

    def _ties(self, y: AnyArray, dtype: np.dtype) -> tuple[Array, Array]:
        arguments = _padded(self._arrays(dtype, None), inputs.as_floats(y, dtype))
        least, most = resized(awaited(f"scoring {len(y):,} rows", lambda: curve_ties(*arguments)), len(y))
        return (least * (1 + self._slack), most / (1 + self._slack)) if self._slack else (least, most)

    def _sets(self, thresholds: AnyArray, bounds: AnyArray, max_intervals: int) -> Sets:
        check_length("curve", len(self), "x", thresholds.shape[-1])
        curves = self._arrays(thresholds.dtype, None)
        thresholds = thresholds / (1 + self._slack) if self._slack else thresholds

        def at(threshold: AnyArray) -> Sets:
            return resized(curve_sets(*_padded(curves, threshold), bounds, max_intervals=max_intervals), len(self))

        return awaited(f"finding sets for {len(self):,} row(s)", lambda: for_each_alpha(at, thresholds))

    def _misfit(self, rows: np.ndarray, y: np.ndarray) -> float:
        if inputs.is_traced(self):
            return np.nan
        nodes = jax.device_get(self.nodes)[None] if self.nodes.ndim == 1 else inputs.rows_on_host(self.nodes, rows)
        values = inputs.rows_on_host(self.values, rows)
        with np.errstate(all="ignore"):
            widths = np.diff(nodes)
            areas = widths * (values[:, :-1] + values[:, 1:])
            passed = np.nan_to_num((y - nodes[:, :-1]) / widths).clip(0, 1)
            shares_below = np.sort((passed * areas).sum(axis=1) / areas.sum(axis=1))
        return float(np.abs(shares_below - (np.arange(len(y)) + 0.5) / len(y)).max())

    def _check_precision(self, dtype: np.dtype) -> None:
        if self.nodes.size:
            inputs.check_precision("the nodes", self.nodes if self.nodes.ndim == 1 else self.nodes[0], dtype)

    def _arrays(self, dtype: np.dtype, mask: AnyArray) -> CurveArrays:
        """The arrays in this dtype. Those that are concrete must be sound."""
        values = self.values
        if values.dtype.kind == "f" and (values.dtype.itemsize > dtype.itemsize or _has_faint_row(values)):
            values = in_place(_near_one, values)
        with np.errstate(over="ignore"):
            nodes, values = (inputs.as_floats(array, dtype) for array in (self.nodes, values))
        if not inputs.is_traced(nodes, values, mask) and len(self):
            for is_faulty, cure in zip(jax.device_get(in_place(faults, nodes, values)), _CURES, strict=True):
                inputs.reject_rows(is_faulty, mask, is_faulty, "The curve at row {row}, counting from 0, " + cure)
        return CurveArrays(nodes, values)


def _padded(curves: CurveArrays, column: AnyArray) -> tuple[CurveArrays, AnyArray]:
    own_nodes = None if curves.nodes.ndim == 1 else curves.nodes
    nodes, values, column = padded_rows((own_nodes, curves.values, column), curves.nodes)
    return CurveArrays(curves.nodes if nodes is None else nodes, values), column


def trusted_curves(nodes: AnyArray, values: AnyArray, *, slack: float = 0.0) -> Curves:
    """Curves from arrays whose shapes need no check."""
    return Curves.tree_unflatten(slack, (nodes, values))


def _as_rows(name: str, values: ArrayLike, fewest: int, is_y: bool = True) -> AnyArray:
    """A finite matrix with a row for each curve. A vector is one row, as under a `vmap` over rows."""
    array = inputs.as_array(name, values, in_place=True)
    if array.ndim not in (1, 2) or array.shape[-1] < fewest:
        raise ValueError(
            f"{name} has shape {array.shape}. Give each of the q rows at least {fewest}, in shape (q, ...)."
        )
    array = array.reshape(-1, array.shape[-1])
    inputs.check_finite(name, array)
    if is_y and len(array):
        inputs.check_precision(name, array[:: len(array) // 8 + 1].reshape(-1), inputs.float_dtype(array))
    return array


def _reject(is_bad: Any, rows: AnyArray, message: str) -> None:
    if not inputs.is_traced(rows):
        found = jax.device_get(in_place(is_bad, rows))
        inputs.reject_rows(found, None, found, message)


def _descends(xp: ModuleType, edges: AnyArray) -> AnyArray:
    return (edges[:, 1:] < edges[:, :-1]).any(axis=1)


def _is_no_mass(xp: ModuleType, masses: AnyArray) -> AnyArray:
    return (masses < 0).any(axis=1) | ~(masses > 0).any(axis=1)


def _has_faint_row(values: AnyArray) -> bool:
    """Whether a curve on the host is so low that a device would read much of it as 0."""
    return isinstance(values, np.ndarray) and bool((values.max(axis=1) < np.finfo(values.dtype).tiny ** 0.5).any())


def _near_one(xp: ModuleType, values: AnyArray) -> AnyArray:
    """Multiply each row by a power of two, which brings its peak near 1 and changes no score."""
    _, exponent = xp.frexp(values.max(axis=1, keepdims=True))
    return xp.ldexp(values, -exponent)
