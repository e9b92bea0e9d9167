"""The smooth scores from boxes of the plane, against sums over every pair of rows."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.polynomial import chebyshev

import cops_jax as cops
from cops_jax._base.plan import PLANS
from cops_jax._core.density import expansion, tolerance
from cops_jax._core.density.plane import building
from tests.support import reference
from tests.support.checks import SHAPES, assert_exact_set, pieces, precision

ROWS = 1500
H = np.array([0.2, 0.45])
X_H = 0.15
HALVES = [0.0]
LAWS = [
    ("normal", "bimodal"),
    ("cauchy", "cauchy"),
    ("ratings", "zero_inflated"),
    ("rounded", "rounded"),
    ("far_clusters", "far_clusters"),
]


@pytest.fixture(autouse=True)
def small_plane(monkeypatch):
    """Few rows get a plane, and one with so little room that some laws overflow it."""
    for name, plan in PLANS.items():
        monkeypatch.setitem(PLANS, name, dataclasses.replace(plan, paired_rows=0))
    monkeypatch.setattr(building, "_FEWEST_BOXES", 256)


def sample(rng, law, dtype):
    """With an outlier along each axis, and a tenth of the rows masked."""
    x, y = (SHAPES[shape](rng, ROWS) for shape in law)
    x -= np.median(x)
    x[0] = 1e4
    y[1] = -1e4
    return x.astype(dtype), y.astype(dtype), np.arange(ROWS) % 10 != 9


def square_distances(a, b, h):
    return ((np.asarray(a, np.float64)[:, None] - b) / np.reshape(h, (-1, 1))) ** 2


def own_h(x, dtype):
    return H.astype(dtype)[(x >= 0).astype(int)].astype(np.float64)


def literal_membership(score, x, y, query, alpha):
    """The rank in the augmented sample, with the sums that no candidate changes made once."""
    x_h = float(y.dtype.type(X_H))
    h = own_h(np.array([query]), y.dtype)[0]
    ranked = (x >= 0) == (query >= 0)
    in_x = np.exp(-square_distances(x, x, x_h) / 2)
    joint = (in_x * np.exp(-square_distances(y, y, h) / 2)).sum(axis=1)
    marginal = in_x.sum(axis=1)
    nearness = np.exp(-square_distances([query], x, x_h)[0] / 2)

    def is_member(candidates, slack):
        added = nearness * np.exp(-square_distances(candidates, y, h) / 2)
        rows = joint + added
        own = added.sum(axis=1, keepdims=True) + 1
        if score == "conditional":
            rows /= marginal + nearness
            own /= nearness.sum() + 1
        return (rows <= own * (1 + slack))[:, ranked].sum(axis=1) >= reference.rank(alpha, ranked.sum())

    return is_member, h


@pytest.mark.slow
@pytest.mark.parametrize(
    ("score", "dtype"),
    [
        ("conditional", "float32"),
        ("joint", "float32"),
        ("conditional", "float64"),
        ("joint", "float64"),
    ],
)
def test_sums_and_sets_are_exact_for_heavy_tails_ties_and_outliers(score, dtype, rng):
    n_loose = []
    for law in LAWS:
        x, y, mask = sample(rng, law, dtype)
        queries = np.quantile(x, [0.2, 0.7], method="lower")
        with precision(dtype):
            band = cops.fit(x, y, cops.edge_bins(HALVES), H, score=score, x_bandwidth=X_H, mask=mask)
            sets = cops.predict(band, queries, 0.4, max_intervals=128)
        fitted = jax.device_get(band._fitted)
        n_loose.append(fitted.plane.loose.start[-1])
        x = x[mask]
        y = y[mask]
        in_x = square_distances(x, x, float(x.dtype.type(X_H)))
        squares = in_x + square_distances(y, y, own_h(x, dtype))
        sums = np.exp(-squares / 2).sum(axis=1)
        if score == "conditional":
            found = fitted.sums[:ROWS][mask]
            expected = np.column_stack([sums, np.exp(-in_x / 2).sum(axis=1)])
        else:
            scores = fitted.scores[:ROWS][mask]
            assert (scores[:2] < 0).all()
            found = np.where(scores < 0, -scores, scores + 1)
            expected = np.where(scores < 0, np.sqrt(np.where(squares > 0, squares, np.inf).min(axis=1)), sums)
        np.testing.assert_allclose(found, expected, rtol=tolerance(dtype) / 10)
        for row, query in enumerate(queries):
            is_member, h = literal_membership(score, x, y, float(query), 0.4)
            assert_exact_set(pieces(sets, row), is_member, y, h, tight=not sets.merged[row], grid=100)
    assert min(n_loose) == 0
    assert max(n_loose) > ROWS / 2


@pytest.mark.slow
def test_p_values_under_jit_and_vmap_are_exact(rng):
    x, y = rng.normal(size=(2, 2, 150)).astype("float32")
    candidates = np.linspace(-3, 3, 13, dtype="float32")

    def p_values(x, y):
        band = cops.fit(x, y, bandwidth=0.4, score="conditional", x_bandwidth=0.3)
        assert band._fitted.plane is not None
        return cops.p_value_grid(band, [0.5], candidates)[0]

    for found, own_x, own_y in zip(np.asarray(jax.jit(jax.vmap(p_values))(x, y)), x, y, strict=True):
        options = {"score": "conditional", "x": own_x, "query": 0.5, "x_h": 0.3}
        low, high = (reference.p_values(own_y, candidates, 0.4, slack, **options) for slack in (0, 1e-4))
        assert ((low.astype("float32") <= found) & (found <= high.astype("float32"))).all()


@pytest.mark.parametrize(("rows", "share"), [(1e7, 0.1), (1e9, 0.5)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_all_rows_at_one_place_of_a_box_use_little_of_the_slack(dtype, rows, share):
    """A term is the product of one for each axis, so its worst case is found from the errors along one."""
    places = np.linspace(-1, 1, 21)
    distances = np.linspace(0, 10, 101)[:, None, None]

    def through(shifts):
        nodes = 4 * shifts.astype(np.float64)
        return chebyshev.chebvander(places, len(nodes) - 1) @ np.linalg.inv(chebyshev.chebvander(nodes, len(nodes) - 1))

    stand_ins = expansion.stand_in_shifts(dtype)
    samples = expansion.sample_shifts(dtype)
    found = through(samples) @ np.exp(-((distances + samples[:, None] - stand_ins) ** 2) / 2) @ through(stand_ins).T
    truth = np.exp(-((distances + (places[:, None] - places) / 4) ** 2) / 2)
    # Of the terms of about one size, only the one with the largest error matters.
    size = np.digitize(truth.ravel(), np.geomspace(1e-25, 1, 2000))
    largest_term = np.zeros(2001)
    largest_error = np.zeros(2001)
    np.maximum.at(largest_term, size, truth.ravel())
    np.maximum.at(largest_error, size, np.abs(found / truth - 1).ravel())
    sums = rows * np.outer(largest_term, largest_term)
    assert (sums * np.add.outer(largest_error, largest_error) <= share * tolerance(dtype) * (sums + 0.25)).all()


@pytest.mark.slow
def test_a_million_tied_rows_are_summed_well_within_the_slack_at_rows_far_from_them():
    """The rounding of a box's weights counts most where it adds about 1, with its rows in the far corner."""
    angles = np.linspace(0.1, 1.5, 6)
    x = np.concatenate([np.zeros(10**6), [0.48], 5.3 * np.cos(angles)]).astype("float32")
    y = np.concatenate([np.zeros(10**6), [0.48], 5.3 * np.sin(angles)]).astype("float32")
    band = cops.fit(x, y, bandwidth=1, score="joint", x_bandwidth=1)
    far = slice(10**6 + 1, len(x))
    expected = np.exp(-(square_distances(x[far], x, 1) + square_distances(y[far], y, 1)) / 2).sum(axis=1)
    np.testing.assert_allclose(np.asarray(band._fitted.scores)[far] + 1, expected, rtol=tolerance("float32") / 4)
