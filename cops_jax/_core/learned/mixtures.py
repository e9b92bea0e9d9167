"""A density of several outputs for each row, as a mixture f; and its score.

    score(y) = log f(y) - T,      T = the mean of log f at typical points of f.

T takes out the row's own scale. For a single component the score is then a function of Mahalanobis' distance alone, so
one threshold covers all x alike. For a mixture that holds roughly.
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cops_jax._base import AnyArray, FieldsAsLeaves, Float, detached, indexed, inputs, spread
from cops_jax._core.density import tolerance

_FIELDS = "weights", "means", "roots", "df"

_STIRLING = 1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188
_LARGE_FOR_STIRLING = 8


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
        """Check the shapes, and give every array an axis of rows."""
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


class MixtureFaults(NamedTuple):
    """What is wrong with a mixture."""

    weights: Array
    means: Array
    roots: Array
    df: Array


class _Whitening(NamedTuple):
    """The whitening of one root R, finished or in progress."""

    rows: Array  # [d, d]: P R, whose rows become orthonormal
    matrix: Array  # P
    lengths: Array  # [d]: of what each row of R adds to those before it


class Components(NamedTuple):
    """One row's components, ready to be evaluated.

    Those of weight 0 have a `log_peak` of -inf, and are otherwise standard.
    """

    weights: Array  # [K], which add up to 1
    means: Array  # [K, d]
    roots: Array  # [K, d, d]
    whitening: Array  # [K, d, d]: |P (y - mean)| is Mahalanobis' distance
    log_scale: Array  # [K]: log |det R|
    log_peak: Array  # [K]: the log of the weighted component's density at its mean
    df: Array | None
    faults: MixtureFaults

    @classmethod
    def of(cls, row: Mixtures) -> "Components":
        outputs = row.means.shape[1]
        dtype = row.means.dtype
        used = row.weights > 0
        relative = row.weights / row.weights.max()
        weights = relative / relative.sum()
        means = jnp.where(used[:, None], row.means, 0)
        roots = jnp.where(used[:, None, None], row.roots, jnp.eye(outputs, dtype=dtype)[None])
        df = None if row.df is None else jnp.where(used, row.df, 1)

        units = jnp.abs(roots).max(axis=2)  # of each output, so that no square overflows
        found = jax.vmap(_whiten)(roots / units[:, :, None])
        log_scale = (jnp.log(found.lengths) + jnp.log(units)).sum(axis=1)
        log_peak = jnp.log(weights) - log_scale + _log_height(df, outputs)
        faults = MixtureFaults(
            weights=~((row.weights >= 0).all() & jnp.isfinite(weights).all()),
            means=~jnp.isfinite(means).all(),
            roots=~(found.lengths > 4 * outputs * jnp.finfo(dtype).eps).all(),
            df=jnp.bool_(False) if df is None else ~((df > 0) & (df < jnp.inf)).all(),
        )
        return cls(weights, means, roots, found.matrix / units[:, None, :], log_scale, log_peak, df, faults)

    @property
    def outputs(self) -> int:
        return self.means.shape[1]

    @property
    def is_sound(self) -> Array:
        return ~jnp.stack(self.faults).any()

    def square_distances(self, apart: Float[Array, "p K d"]) -> Float[Array, "p K"]:
        """The squares of Mahalanobis' distances, for points that lie so far from each mean.

        One that overflows is infinite.
        """
        squares = jnp.square(jnp.einsum("kij,pkj->pki", self.whitening, apart, precision="highest")).sum(axis=2)
        return jnp.where(jnp.isnan(squares), jnp.inf, squares)

    def log_density(self, squares: Float[Array, "p K"]) -> Float[Array, " p"]:
        """log f, at points with these square distances."""
        if self.df is None:
            fall = squares / 2
        else:
            fall = (self.df[None] + self.outputs) / 2 * jnp.log1p(squares / self.df[None])
        return jax.nn.logsumexp(self.log_peak[None] - fall, axis=1)

    def log_density_at(self, y: Float[Array, " d"]) -> Float[Array, ""]:
        return self.log_density(self.square_distances((y[None] - self.means)[None]))[0]

    def square_radii(self, level: Float[Array, ""]) -> Float[Array, " K"]:
        """The square distance at which each weighted component falls to this log density; 0 if it never reaches it."""
        fall = jnp.maximum(self.log_peak - level, 0)
        return 2 * fall if self.df is None else self.df * jnp.expm1(2 * fall / (self.df + self.outputs))

    def around(self, component: Array, steps: Float[Array, "p d"]) -> Float[Array, "p K"]:
        """The square distances of the points mean + R step. Means are subtracted first, so no narrow one is blurred."""
        moves = (self.roots[component] * steps[:, None, :]).sum(axis=2)
        return self.square_distances(self.means[component][:, None] - self.means[None] + moves[:, None])

    def typical_log_density(self) -> Float[Array, ""]:
        """T, from two opposite points of each component, at the distance sqrt(d)."""
        n_components = len(self.weights)
        signs = np.random.default_rng(0).choice([-1.0, 1.0], self.means.shape)
        steps = jnp.asarray(np.vstack([signs, -signs]), self.means.dtype)
        at_points = self.log_density(self.around(jnp.tile(jnp.arange(n_components, dtype=jnp.int32), 2), steps))
        weights = jnp.tile(self.weights, 2) / 2
        return jnp.where(weights > 0, weights * at_points, 0).sum()

    def margin(self, *terms: Float[Array, ""]) -> Float[Array, ""]:
        """A bound on the rounding of a log density that is about as large as these terms."""
        size = sum(jnp.where(jnp.isfinite(term), jnp.abs(term), 0) for term in terms)
        return tolerance(self.means.dtype) * jnp.asarray(self.outputs + size)


def _log_height(df: Array | None, outputs: int) -> Array | float:
    """The log density at 0 of the standard normal, or of t."""
    if df is None:
        return -outputs / 2 * math.log(2 * math.pi)
    # With a = df / 2 and b = d / 2, it is log Gamma(a + b) - log Gamma(a) - b log a - b log(2 pi).
    a = df / 2
    b = outputs / 2
    directly = lax.lgamma(a + b) - lax.lgamma(a) - b * jnp.log(a)
    # For a large a those terms cancel, so Stirling's series takes over. JAX's own `betaln` is off by 1e-6 there.
    by_series = (a + b - 0.5) * jnp.log1p(b / a) - b + _stirling_rest(a + b) - _stirling_rest(a)
    return jnp.where(a < _LARGE_FOR_STIRLING, directly, by_series) - b * math.log(2 * math.pi)


def _stirling_rest(x: Array) -> Array:
    """log Gamma(x) - (x - 1/2) log x + x - log(2 pi) / 2. From x = 8 on, it errs by under 1e-12."""
    return sum(factor * (1 / x) ** (2 * j + 1) for j, factor in enumerate(_STIRLING))  # type: ignore[return-value]


def _whiten(root: Float[Array, "d d"]) -> _Whitening:
    """Whiten a root by the modified method of Gram and Schmidt.

    Unlike R R^T, that does not square the condition number.
    """
    index = jnp.arange(len(root), dtype=jnp.int32)

    def step(j: Array, before: _Whitening) -> _Whitening:
        length = jnp.sqrt(jnp.square(before.rows[j]).sum())
        direction = before.rows[j] / length
        along = jnp.where(index > j, (before.rows * direction[None]).sum(axis=1), 0)

        def reduced(matrix: Array) -> Array:
            own = matrix[j] / length
            return (matrix - along[:, None] * own[None]).at[j].set(own)

        return _Whitening(reduced(before.rows), reduced(before.matrix), before.lengths.at[j].set(length))

    start = _Whitening(root, jnp.eye(len(root), dtype=root.dtype), jnp.zeros_like(root[0]))
    return lax.fori_loop(jnp.int32(0), jnp.int32(len(root)), step, start)
