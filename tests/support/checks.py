"""Assertions that hold the library to its contract, and the data to try them on."""

import contextlib
import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._base.plan import PLANS
from cops_jax._host.devices import float64
from tests.support import reference

OWN_KERNELS = {
    "triangle": cops.Kernel(lambda u: 0.7 * jnp.maximum(1 - jnp.abs(u), 0)),
    "box": cops.Kernel(jnp.ones_like, radius=1),
}

SHAPES = {
    "normal": lambda rng, n: rng.normal(size=n),
    "bimodal": lambda rng, n: rng.normal(size=n) + rng.choice([-5, 5], n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "ratings": lambda rng, n: rng.choice([1.0, 2, 3, 4, 5], n, p=[0.06, 0.1, 0.24, 0.4, 0.2]),
    "zero_inflated": lambda rng, n: np.where(rng.random(n) < 0.5, 0, rng.lognormal(size=n)),
    "rounded": lambda rng, n: rng.normal(size=n).round(1),
    "far_clusters": lambda rng, n: rng.normal(size=n) + rng.choice([0, 3000], n),
}


def slow_but(quick, cases):
    """Parameters of which `make test` takes one, and `make test-slow` the others."""
    return [case if case == quick else pytest.param(case, marks=pytest.mark.slow) for case in cases]


def precision(dtype):
    """A context in which JAX computes in `dtype`."""
    return float64(dtype == "float64")


@contextlib.contextmanager
def plan_changed(**fields):
    """A block in which the plan of every platform has these fields."""
    with mock.patch.dict(PLANS, {name: dataclasses.replace(plan, **fields) for name, plan in PLANS.items()}):
        yield


_compiled = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **__: _compiled.append("backend_compile" in event)
)


@contextlib.contextmanager
def compiles():
    """A list that, after the block, has an entry for each program that it compiled."""
    found = []
    _compiled.clear()
    yield found
    found.extend(filter(None, _compiled))


def fit_one_bin(y, h, size=None, kernel="gaussian", **options):
    """Fit y alone, padded to `size` rows so that cases share one compiled function."""
    padding = (size or len(y)) - len(y)
    mask = np.arange(len(y) + padding) < len(y)
    kernel = OWN_KERNELS.get(kernel, kernel)
    return cops.fit(np.zeros(len(mask)), np.pad(y, (0, padding)), None, h, kernel, mask=mask, **options)


def pieces(sets, row=0):
    lower = np.asarray(sets.lower[row])
    upper = np.asarray(sets.upper[row])
    return np.column_stack([lower, upper])[lower <= upper]


def inside(intervals, points):
    return ((intervals[:, :1] <= points) & (points <= intervals[:, 1:])).any(axis=0)


def probes(y, h, intervals=None, grid=400, rows=300):
    """Candidates that a set is likely to get wrong: the rows, points beside its ends, and a grid."""
    low, high = np.quantile(y, [0.01, 0.99])
    parts = [np.linspace(low - 8 * h, high + 8 * h, grid), np.unique(y)[:: len(np.unique(y)) // rows + 1]]
    if intervals is not None:
        ends = intervals[np.isfinite(intervals)]
        parts += [np.nextafter(ends, np.array(side, ends.dtype)) for side in (-np.inf, np.inf)]
        parts += [(ends[:, None] + h * np.array([-0.1, -0.003, 0.003, 0.1])).ravel()]
    return np.concatenate(parts).astype(y.dtype)


def assert_exact_set(intervals, is_member, y, h, *, tight=True, grid=400):
    """No member is left out, and all that is kept lies within 0.01 h of a member up to the slack."""
    assert (intervals[1:, 0] > intervals[:-1, 1]).all()
    points = probes(y, h, intervals, grid)
    kept = inside(intervals, points)
    left_out = points[~kept]
    assert not left_out[is_member(left_out, 0.0)].tolist()
    if tight:
        slack = reference.SLACK[y.dtype.name]
        ends = intervals[np.isfinite(intervals)]
        doubtful = np.append(points[kept], ends).astype(np.float64)
        for point in doubtful[~is_member(doubtful, slack)]:
            radius = 0.01 * h + np.spacing(np.abs(point).astype(y.dtype))
            nearby = np.append(point + radius * np.linspace(-1, 1, 21), y[np.abs(y - point) <= radius][:5])
            assert is_member(nearby, slack).any() or is_member(point + radius * np.linspace(-1, 1, 801), slack).any()


def assert_exact_local(band, y, h, alpha, kernel="gaussian", candidates=None):
    """Check a one-bin band's set and p-values against the formula."""
    counts = reference.LocalCounts(y, y.dtype.type(h), kernel)
    k = reference.rank(alpha, len(y))
    sets = cops.predict(band, [0.0], alpha, max_intervals=256)
    slack = reference.SLACK[y.dtype.name]
    # Where the k-th score underflows, the formula in float64 sees ties that are not there.
    underflow = kernel == "gaussian" and counts([1e30], 1e-13)[0] >= k > 0
    if not underflow:
        member = lambda points, slack: counts(points, slack) >= k  # noqa: E731
        # A kernel that jumps may leave a sliver at a jump, as Kernel's docstring says.
        assert_exact_set(pieces(sets), member, y, h, tight=not sets.merged[0] and kernel != "box")
    points = np.resize(probes(y, h) if candidates is None else candidates, 700)
    found = np.rint(np.asarray(cops.p_value_grid(band, [0.0], points)[0], np.float64) * (len(y) + 1)) - 1
    assert (found >= counts(points, -1e-13)).all()
    assert (found <= counts(points, slack)).all()
