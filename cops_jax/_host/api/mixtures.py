"""`learned.Mixtures`."""

import dataclasses
import math
from types import ModuleType
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import FieldsAsLeaves, detached, in_place, indexed, inputs, resized, sharded_like, spread
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.learned import MixtureArrays, mixture_faults, mixture_levels, mixture_scores
from cops_jax._host.api.densities import as_thresholds, check_length, padded_rows, refuse_other_kind
from cops_jax._host.api.notices import awaited
from cops_jax._host.api.regions import Regions, regions_of

_FEW_OUTPUTS = 4

_CURES = {
    "weights": "has weights that are negative, not finite or all zero. Give the weights themselves, not their logits.",
    "means": "has a mean that is NaN or infinite. Give that component the weight 0, or mend it.",
    "roots": "has a root that is singular or not finite. Add a little to the diagonal of its covariance.",
    "df": "has degrees of freedom that are not positive and finite. For normal components, leave out df.",
}


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Mixtures(FieldsAsLeaves):
    """A density of d outputs for each of q rows: a mixture of K normal components, or of Student's t.

    An array that all rows share may leave out its first axis. Mixtures have `len` and take an index of rows.

    Attributes:
        weights: [q, K] at least 0. They need not add up to 1, and a component of weight 0 is ignored.
        means: [q, K, d]
        roots: [q, K, d, d] any R for which R @ R.T is the covariance, or the scale matrix of t; such as Cholesky's.
            A last axis of 1 holds only the diagonal, as `diagonal` makes it.
        df: the degrees of freedom of t: one number, [K] or [q, K]. None is normal.

    >>> len(Mixtures([1.0], np.zeros((5, 1, 2)), [np.eye(2)]))
    5
    """

    weights: Array
    means: Array
    roots: Array
    df: Array | None = None

    _worst_score = np.inf

    def __post_init__(self) -> None:
        vars(self).update(vars(_with_rows(detached(self._given()))))

    @classmethod
    def diagonal(
        cls, weights: ArrayLike, means: ArrayLike, scales: ArrayLike, df: ArrayLike | None = None
    ) -> "Mixtures":
        """Mixtures whose roots are diagonal, with these `scales` [q, K, d]. Time and memory are then linear in d."""
        diagonals = inputs.as_array("scales", scales, in_place=True)
        given: Any = weights, means, diagonals.reshape(*diagonals.shape, 1), df
        return cls(*given)

    def score(self, y: ArrayLike) -> Array:
        """[q] Each mixture's mean log density at its typical points, less that at its y [q, d]. It is rounded up."""
        mixtures = self._checked()
        points = mixtures._as_y(y)
        inputs.check_finite("y", points)
        return sharded_like(y, mixtures._scores(points, inputs.float_dtype(points, mixtures.means), None))

    def sets(self, threshold: ArrayLike) -> Regions:
        """All y whose score is up to the threshold: one number, [q] or [alphas, q]."""
        mixtures = self._checked()
        thresholds = as_thresholds(threshold, len(mixtures), mixtures.means)
        space = np.array([[-np.inf], [np.inf]], thresholds.dtype).repeat(mixtures.means.shape[-1], axis=1)
        return mixtures._sets(thresholds, space, 1)

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Any) -> "Mixtures":
        if isinstance(rows, int):
            range(len(self))[rows]  # JAX clamps an index that is out of range; this raises.
        rows = np.asarray(rows) if isinstance(rows, list) else rows
        return jax.tree.map(lambda array: indexed(array, rows), self)._checked()

    def _given(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in MixtureArrays._fields if name != "df" or self.df is not None}
        return {name: inputs.as_array(name, value, in_place=True) for name, value in given.items()}

    def _arrays(self) -> MixtureArrays:
        return MixtureArrays(self.weights, self.means, self.roots, self.df)

    def _in_few_sizes(self) -> MixtureArrays:
        """The arrays, with empty components up to a multiple of 8 where that is cheap, so models share compiles."""
        components, outputs = self.means.shape[1:]
        if inputs.is_traced(self) or components <= 2 or outputs > _FEW_OUTPUTS:
            return self._arrays()
        return resized(self._arrays(), 8 * math.ceil(components / 8), axis=1)

    def _in_precision(self, dtype: np.dtype) -> "Mixtures":
        with np.errstate(over="ignore"):
            return jax.tree.map(lambda array: inputs.as_floats(array, dtype), self)

    def _refuse_faults(self, is_sound: AnyArray, mask: AnyArray) -> None:
        """Name what is wrong with a concrete mixture. That takes another pass, so only if one is not sound."""
        if inputs.is_traced(is_sound, mask) or not len(self) or inputs.lies_within(is_sound, True, True, mask):
            return
        for name, is_faulty in jax.device_get(mixture_faults(padded_rows(self._arrays())))._asdict().items():
            message = "The mixture at row {row}, counting from 0, " + _CURES[name]
            inputs.reject_rows(is_faulty[: len(self)], mask, is_faulty, message)

    def _bracket(self, y: AnyArray, mask: AnyArray) -> tuple[Array, Array, Array]:
        mixtures = self._in_precision(y.dtype)
        found = awaited(f"scoring {len(y):,} rows", lambda: mixture_scores(*padded_rows((mixtures._in_few_sizes(), y))))
        found = resized(found, len(y))
        mixtures._refuse_faults(in_place(_is_number, found[0]), mask)
        return found

    # The rest is what `FullDensity` describes.

    def _checked(self) -> "Mixtures":
        return _with_rows(self._given())

    def _rows(self) -> int:
        return len(self)

    def _check_outputs(self, outputs: int | None) -> None:
        refuse_other_kind(outputs, self.means.shape[-1])

    def _as_y(self, y: ArrayLike) -> AnyArray:
        points = _as_points(y, self.means.shape[-1])
        check_length("mixture", len(self), "y", len(points))
        return points

    def _scores(self, y: AnyArray, dtype: np.dtype, mask: AnyArray) -> Array:
        return self._bracket(inputs.as_floats(y, dtype), mask)[0]

    def _ties(self, y: AnyArray, dtype: np.dtype) -> tuple[Array, Array]:
        return self._bracket(inputs.as_floats(y, dtype), None)[1:]

    def _sets(self, thresholds: AnyArray, bounds: AnyArray, max_intervals: int) -> Regions:
        check_length("mixture", len(self), "x", thresholds.shape[-1])
        mixtures = self._in_precision(thresholds.dtype)
        arguments = padded_rows((mixtures._in_few_sizes(), in_place(_by_row, thresholds)))
        found = awaited(f"finding sets for {len(self):,} row(s)", lambda: mixture_levels(*arguments))
        levels, is_sound = resized(found, len(self))
        mixtures._refuse_faults(is_sound, None)
        return regions_of(mixtures, in_place(_by_alpha, levels, shape=thresholds.shape), bounds)

    def _misfit(self, rows: np.ndarray, y: np.ndarray) -> float:
        return np.nan


def trusted_mixtures(weights: AnyArray, means: AnyArray, roots: AnyArray, df: AnyArray = None) -> Mixtures:
    """Mixtures from arrays whose shapes need no check."""
    return Mixtures.tree_unflatten(None, (weights, means, roots, df))


def _with_rows(arrays: dict[str, Any]) -> Mixtures:
    shapes = _full_shapes({name: array.shape for name, array in arrays.items()})
    return trusted_mixtures(**{name: spread(array, shapes[name]) for name, array in arrays.items()})


def _full_shapes(given: dict[str, tuple[int, ...]]) -> dict[str, tuple[int, ...]]:
    """Each array's shape once it has an axis of rows."""
    if len(given["means"]) in (2, 3) and all(given["means"][-2:]):
        components, outputs = given["means"][-2:]
        of_one_row = {
            "weights": (components,),
            "means": (components, outputs),
            "roots": (components, outputs, 1 if given["roots"][-1:] == (1,) else outputs),
            "df": (components,),
        }
        rows = next((shape[0] for name, shape in given.items() if len(shape) > len(of_one_row[name])), 1)
        full = {name: (rows, *of_one_row[name]) for name in given}
        if all(shape in (full[name], of_one_row[name]) or (name, shape) == ("df", ()) for name, shape in given.items()):
            return full
    shapes = ", ".join(f"{name} {shape}" for name, shape in given.items())
    raise ValueError(
        f"The shapes are {shapes}. For q rows, K components and d outputs, give weights (q, K), means (q, K, d) and "
        "roots (q, K, d, d). For independent outputs, use Mixtures.diagonal with scales (q, K, d)."
    )


def _as_points(y: ArrayLike, outputs: int) -> AnyArray:
    """y [n, d]. A vector is one row, unless there is only one output."""
    points = inputs.as_array("y", y, in_place=True)
    if points.ndim < 2 and (outputs == 1 or points.shape == (outputs,)):
        return points.reshape(-1, outputs)
    if points.ndim != 2 or points.shape[1] != outputs:
        raise ValueError(f"y has shape {points.shape}, but the mixtures have {outputs} outputs. Give (n, {outputs}).")
    return points


def _is_number(xp: ModuleType, scores: AnyArray) -> AnyArray:
    return ~xp.isnan(scores)


def _by_row(xp: ModuleType, thresholds: AnyArray) -> AnyArray:
    return xp.atleast_2d(thresholds).T


def _by_alpha(_: ModuleType, levels: AnyArray, shape: tuple[int, ...]) -> AnyArray:
    return levels.T.reshape(shape)
