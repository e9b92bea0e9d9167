"""`learned.train`, and the model that it gives."""

from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import fetch, in_place, inputs, padded_size, pytree, resized, sharded_like, static
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.learner import Learner, learner_curves, train_learner
from cops_jax._host.api.curves import Curves, trusted_curves
from cops_jax._host.api.densities import padded_rows
from cops_jax._host.api.notices import awaited

_FEWEST_ROWS = 10

# Another batch or program rounds one row a little differently. Rows with the same X and y must still tie.
_SLACK_FOR_TIES = 2e-3


@pytree
class TrainedModel:
    """A density of y for any row of X. Make one with `learned.train` or `load`.

    Attributes:
        columns: the names of X's columns, if it was a frame.
    """

    _learner: Learner
    columns: tuple[str, ...] | None = static()

    def density(self, X: ArrayLike) -> Curves:
        """The `Curves` of the rows of X [q, d], in which NaN is a missing value. Time is linear in q."""
        knots = self._learner.encoding.knots
        if knots.ndim != 2:
            raise ValueError("This is a batch of models. Use it inside jax.vmap, or pick one with jax.tree.map.")
        if any(jax.dtypes.canonicalize_dtype(array.dtype) != array.dtype for array in (knots, self._learner.unit)):
            raise ValueError(f"This model was trained in float64, which is off here. First {inputs.X64_CURE}.")
        x = _as_table(inputs.match_columns(X, self.columns, "X"), None)
        x = x.reshape(1, -1) if x.shape == (len(knots), 1) and np.ndim(X) == 1 else x  # one row, as under a `vmap`
        if x.shape[1] != len(knots):
            raise ValueError(f"X has shape {x.shape}, but {len(knots)} column(s) were trained on. Pass those.")
        padded = padded_rows(inputs.as_floats(x, knots.dtype), self._learner)
        found = awaited(f"finding the densities of {len(x):,} row(s)", lambda: learner_curves(self._learner, padded))
        return sharded_like(X, trusted_curves(*resized(found, len(x)), slack=_SLACK_FOR_TIES))

    def __repr__(self) -> str:
        knots = self._learner.encoding.knots
        if np.ndim(knots) != 2:
            return "TrainedModel(batched)"
        return f"TrainedModel(columns={len(knots) if self.columns is None else list(self.columns)})"


def train(key: Array, X: ArrayLike, y: ArrayLike, mask: ArrayLike | None = None) -> TrainedModel:
    """Learn a density of y given X, by small mixture networks and a Gaussian process, on the default device.

    It has no guarantee by itself: rank **other** rows with `learned.fit(model.density(X_other), y_other)`. Beyond a few
    thousand rows, time and memory are linear in them. The model holds the rows of X.

    Args:
        key: a JAX random key.
        X: [n] or [n, d] numbers, with NaN where one is missing. Give a label as a column of 0 and 1 for each value.
        y: [n]. It may be rounded, or constant. Its dtype is that of the curves' nodes.
        mask: [n] bool. False rows are ignored, so one compiled fit serves many sample sizes.

    Outside `jit`, an infinite entry, a missing y or fewer than 10 rows is an error. Inside, an infinite X counts as
    missing, a row whose y is not finite is ignored, and too few rows give a poor density.
    """
    inputs.check_key(key)
    y = inputs.as_vector("y", y, in_place=True)
    mask = inputs.as_mask("mask", mask, len(y), in_place=True)
    x = _as_table(X, mask, len(y))
    inputs.check_finite("y", y, mask)
    rows = len(y) if mask is None or inputs.is_traced(mask) else int(fetch(mask).sum())
    if rows < _FEWEST_ROWS:
        raise ValueError(f"There are {rows} row(s) to train on. Give at least {_FEWEST_ROWS}.")
    inputs.check_precision("y", y, inputs.float_dtype(y), mask)
    if not inputs.is_traced(x):
        inputs.check_precision("X", in_place(_with_gaps_filled, x), inputs.float_dtype(x), mask)
    kept = np.ones(len(y), bool) if mask is None else mask
    with np.errstate(over="ignore"):  # only in masked rows
        table: Any = inputs.as_floats(x), inputs.as_floats(y), kept
    table = table if inputs.is_traced(key, table) else resized(table, padded_size(len(y)))
    learner = awaited(f"training on {rows:,} rows", lambda: train_learner(key, *table))
    return TrainedModel(learner, inputs.column_names(X))


def _as_table(X: ArrayLike, mask: AnyArray, rows: int | None = None) -> AnyArray:
    """X [n, d], in which only NaN stands for a missing value."""
    try:
        x = inputs.as_matrix("X", X, in_place=True)
    except ValueError as error:
        error.add_note("For a table with text or dates, use cops_jax.sklearn.COPSRegressor.")
        raise
    if rows not in (None, len(x)):
        raise ValueError(f"X has shape {x.shape} but y has {rows:,} row(s). Give one y for each row of X.")
    if x.dtype.kind == "f" and x.size and not inputs.is_traced(x, mask):
        too_large = fetch(in_place(_is_too_large, x, largest=float(np.finfo(inputs.float_dtype(x)).max)))
        cure = "is infinite, or overflows JAX's precision. Make it NaN if it is missing, or rescale its column."
        inputs.reject_rows(too_large, mask, too_large, "An entry of X at row {row}, counting from 0, " + cure)
    return x


def _is_too_large(xp: ModuleType, x: AnyArray, largest: float) -> AnyArray:
    return (xp.abs(x) > largest).any(axis=1)


def _with_gaps_filled(xp: ModuleType, x: AnyArray) -> AnyArray:
    """Each missing value becomes the first of its column, or 0."""
    is_known = xp.isfinite(x)
    first = xp.take_along_axis(xp.where(is_known, x, 0), is_known.argmax(axis=0)[None], axis=0)
    return xp.where(is_known, x, first)
