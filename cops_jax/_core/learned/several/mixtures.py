"""A density of several outputs for each row, as a mixture."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import FieldsAsLeaves, detached, indexed, inputs, spread

_FIELDS = "weights", "means", "roots", "df"


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False)
class Mixtures(FieldsAsLeaves):
    """A density of d outputs for each of q rows: a mixture of K normal components, or of Student's t.

    An array that all rows share may leave out its first axis. Mixtures have `len` and take an index of rows.

    Attributes:
        weights: [q, K] at least 0. They need not add up to 1, and a component of weight 0 is ignored.
        means: [q, K, d]
        roots: [q, K, d, d] any R for which R @ R.T is the covariance, or the scale matrix of t; such as Cholesky's.
        df: the degrees of freedom of t: one number, [K] or [q, K]. None is normal.

    >>> len(Mixtures([1.0], np.zeros((5, 1, 2)), [np.eye(2)]))
    5
    """

    weights: Array
    means: Array
    roots: Array
    df: Array | None = None

    def __post_init__(self) -> None:
        vars(self).update(vars(_with_rows(detached(self._arrays()))))

    def _checked(self) -> "Mixtures":
        """As arrays of the right shapes, with an axis of rows."""
        return _with_rows(self._arrays())

    def _arrays(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in _FIELDS if name != "df" or self.df is not None}
        return {name: inputs.as_array(name, value, in_place=True) for name, value in given.items()}

    def __len__(self) -> int:
        return len(self.weights)

    def __getitem__(self, rows: Any) -> "Mixtures":
        if isinstance(rows, int):
            range(len(self))[rows]  # JAX clamps an index that is out of range; this raises.
        rows = np.asarray(rows) if isinstance(rows, list) else rows
        return jax.tree.map(lambda array: indexed(array, rows), self)._checked()


def trusted_mixtures(weights: Any, means: Any, roots: Any, df: Any = None) -> Mixtures:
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
            "roots": (components, outputs, outputs),
            "df": (components,),
        }
        rows = next((shape[0] for name, shape in given.items() if len(shape) > len(of_one_row[name])), 1)
        full = {name: (rows, *of_one_row[name]) for name in given}
        if all(shape in (full[name], of_one_row[name]) or (name, shape) == ("df", ()) for name, shape in given.items()):
            return full
    shapes = ", ".join(f"{name} {shape}" for name, shape in given.items())
    raise ValueError(
        f"The shapes are {shapes}. For q rows, K components and d outputs, give weights (q, K), means (q, K, d) and "
        "roots (q, K, d, d). For independent outputs, put their deviations on the diagonal of each root."
    )
