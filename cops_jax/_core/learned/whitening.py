"""Mahalanobis' distance from any root R of a covariance: the length of R^-1 v.

R R^T is never formed, since that would square the condition number.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from cops_jax._base import Float, fori_loop, unbatched_on_a_cpu

_FEW_OUTPUTS = 8  # Up to here, a loop over the outputs of many roots at once beats a call of LAPACK for each.


class _Scaling(NamedTuple):
    """The whitening of a diagonal root."""

    units: Array  # [K, d]

    def __call__(self, apart: Float[Array, "p K d"]) -> Float[Array, "p K d"]:
        return apart / self.units[None]


class _Product(NamedTuple):
    """The whitening by a matrix P for which P R is orthogonal."""

    matrix: Array  # [K, d, d]

    def __call__(self, apart: Float[Array, "p K d"]) -> Float[Array, "p K d"]:
        return jnp.einsum("kij,pkj->pki", self.matrix, apart, precision="highest")


class _Elimination(NamedTuple):
    """The whitening by R^T = L U, up to an order of the rows that changes no length."""

    factors: Array  # [K, d, d]: L and U of the root whose rows were divided by their units
    units: Array  # [K, d]

    def __call__(self, apart: Float[Array, "p K d"]) -> Float[Array, "p K d"]:
        return jax.vmap(unbatched_on_a_cpu(_substitute), (0, 1), 1)(self.factors, apart / self.units[None])


Whitening: TypeAlias = _Scaling | _Product | _Elimination


class Whitened(NamedTuple):
    whitening: Whitening
    log_scale: Array  # [K]: log |det R|
    is_singular: Array  # or not finite, for any component


def whiten(roots: Float[Array, "K d r"]) -> Whitened:
    """Prepare each component's root, which is a matrix or else a column that holds its diagonal."""
    outputs = roots.shape[1]
    eps = float(jnp.finfo(roots.dtype).eps)
    units = jnp.abs(roots).max(axis=2)  # of each output, so that no square overflows
    scaled = roots / units[:, :, None]
    whitening: Whitening
    if roots.shape[2] < outputs:
        whitening = _Scaling(units)
        pivots = scaled[:, :, 0]
        smallest = 0.0
    elif outputs <= _FEW_OUTPUTS:
        found = jax.vmap(_gram_schmidt)(scaled)
        whitening = _Product(found.matrix / units[:, None, :])
        pivots = found.lengths
        smallest = 4 * outputs * eps
    else:
        whitening = _Elimination(jax.vmap(unbatched_on_a_cpu(_factorise))(scaled), units)
        pivots = jnp.diagonal(whitening.factors, axis1=1, axis2=2)
        smallest = 4 * math.sqrt(outputs) * eps
    log_scale = (jnp.log(jnp.abs(pivots)) + jnp.log(units)).sum(axis=1)
    return Whitened(whitening, log_scale, ~((jnp.abs(pivots) > smallest).all() & jnp.isfinite(log_scale).all()))


def _factorise(root: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return lax.linalg.lu(root.T)[0]


def _substitute(factors: Float[Array, "d d"], points: Float[Array, "p d"]) -> Float[Array, "p d"]:
    """Solve z L U = v for each row v."""
    with jax.default_matmul_precision("highest"):
        half_way = lax.linalg.triangular_solve(factors, points, lower=False)
        return lax.linalg.triangular_solve(factors, half_way, lower=True, unit_diagonal=True)


class _Orthogonalised(NamedTuple):
    """One root R, on the way to orthonormal rows."""

    rows: Array  # [d, d]: P R, whose rows become orthonormal
    matrix: Array  # P
    lengths: Array  # [d]: of what each row of R adds to those before it


def _gram_schmidt(root: Float[Array, "d d"]) -> _Orthogonalised:
    """Orthogonalise the rows of a root by the modified method of Gram and Schmidt."""
    index = jnp.arange(len(root), dtype=jnp.int32)

    def step(j: Array, before: _Orthogonalised) -> _Orthogonalised:
        length = jnp.sqrt(jnp.square(before.rows[j]).sum())
        direction = before.rows[j] / length
        along = jnp.where(index > j, (before.rows * direction[None]).sum(axis=1), 0)

        def reduced(matrix: Array) -> Array:
            own = matrix[j] / length
            return (matrix - along[:, None] * own[None]).at[j].set(own)

        return _Orthogonalised(reduced(before.rows), reduced(before.matrix), before.lengths.at[j].set(length))

    start = _Orthogonalised(root, jnp.eye(len(root), dtype=root.dtype), jnp.zeros_like(root[0]))
    return fori_loop(jnp.int32(0), jnp.int32(len(root)), step, start)
