"""The local score against the paper's formula: by direct sums, from cells, and on the lattice."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cops_jax as cops
from tests.support import reference
from tests.support.checks import (
    SHAPES,
    assert_exact_local,
    fit_one_bin,
    inside,
    pieces,
    plan_changed,
    precision,
    probes,
    slow_but,
)

# Direct sums; cells; and cells in several blocks of rows, with a table that can overflow.
SMALL = 200
LARGE = 4200
HUGE = 300_001


@pytest.fixture
def no_lattice():
    with plan_changed(lattice_rows=0):
        yield


@pytest.fixture(params=["sums", "lattice"])
def either_way(request):
    """The Gaussian score with and without a lattice, at any size."""
    with plan_changed(lattice_rows=HUGE * 2 if request.param == "lattice" else 0):
        yield


@pytest.mark.parametrize("kernel", reference.KERNELS)
def test_the_quick_reference_is_the_literal_one(kernel, rng):
    y = rng.normal(size=40)
    candidates = rng.normal(size=100) * 1.2
    quick = (1 + reference.LocalCounts(y, 0.7, kernel)(candidates, 1e-12)) / 41
    np.testing.assert_allclose(quick, reference.p_values(y, candidates, 0.7, 1e-12, kernel=kernel))


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("kernel", slow_but("gaussian", reference.KERNELS))
@pytest.mark.usefixtures("no_lattice")
def test_direct_sums_are_exact(kernel, dtype, rng):
    for draw in SHAPES.values():
        for rows, h, alpha in [(25, 0.83, 0.2), (200, 0.31, 0.1), (200, 2.03, 0.5)]:
            y = draw(rng, rows).astype(dtype)
            assert_exact_local(fit_one_bin(y, h, SMALL, kernel), y, h, alpha, kernel)


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("kernel", slow_but("gaussian", ["gaussian", "gaussian4"]))
@pytest.mark.usefixtures("no_lattice")
def test_cells_are_exact(kernel, dtype, rng):
    for draw in SHAPES.values():
        for rows, h, alpha in [(60, 0.31, 0.1), (2500, 0.2, 0.1), (2500, 0.05, 0.02)]:
            y = draw(rng, rows).astype(dtype)
            assert_exact_local(fit_one_bin(y, h, LARGE, kernel), y, h, alpha, kernel)


@pytest.mark.slow
@pytest.mark.usefixtures("either_way")
def test_heavy_ties_at_the_edges_of_a_cell_stay_exact(dtype, rng):
    """The worst case for the moments, and for adding up floats."""
    y = np.concatenate([np.full(HUGE - 1600, 0.1), np.full(1000, 0.58), rng.uniform(-7, 7, 600)]).astype(dtype)
    assert_exact_local(fit_one_bin(y, 1.0), y, 1.0, 0.001)


@pytest.mark.slow
@pytest.mark.parametrize(("offset", "h"), [(1e4, 0.03), (1e6, 0.13), (1e7, 2.1)])
@pytest.mark.usefixtures("either_way")
def test_sets_stay_exact_where_floats_are_sparse(offset, h, rng):
    y = (offset + 8 * h * rng.normal(size=LARGE)).astype("float32")
    assert_exact_local(fit_one_bin(y, h), y, h, 0.6)


@pytest.mark.slow
def test_distances_that_round_onto_a_kernels_jump_lose_no_member(rng):
    y = rng.normal(size=300).round(1)
    sets = cops.predict(band := fit_one_bin(y.astype("float32"), 0.5, kernel="box"), [0.0], 0.6, max_intervals=256)
    values = np.unique(y)
    found = np.asarray(cops.p_value_grid(band, [0.0], values.astype("float32"))[0])
    as_floats = reference.LocalCounts(y.astype("float32"), 0.5, "box")(values.astype("float32"), -1e-13)
    as_written = reference.LocalCounts(np.rint(10 * y), 5, "box")(np.rint(10 * values), -1e-13)
    for counts in (as_floats, as_written):
        assert (found >= ((1 + counts) / 301).astype("float32")).all()
        assert inside(pieces(sets), values.astype("float32"))[counts >= reference.rank(0.6, 300)].all()

    whole = np.rint(10 * y).astype("float32")  # These distances are exact, so the ranks are too.
    assert_exact_local(fit_one_bin(whole, 5.0, kernel="box"), whole, 5.0, 0.6, "box", candidates=np.unique(whole))


@pytest.mark.slow
@pytest.mark.usefixtures("either_way")
def test_a_bandwidth_at_which_most_rows_stand_nearly_alone(rng):
    y = rng.uniform(0, 1, LARGE).astype("float32")
    h = 1e-4
    band = fit_one_bin(y, h)
    counts = reference.LocalCounts(y, np.float32(h))
    found = pieces(cops.predict(band, [0.0], 0.3, max_intervals=2048))
    assert 500 < len(found) < 2048
    some = found[len(found) // 2 :][:40]
    points = np.concatenate([np.linspace(some.min(), some.max(), 2000), y[:500]]).astype("float32")
    kept = inside(found, points)
    k = reference.rank(0.3, LARGE)
    assert kept[counts(points) >= k].all()
    assert (
        counts((some + np.array([0.01, -0.01]) * h).ravel(), 1e-4) >= k
    ).mean() > 0.97  # A few pieces are narrower still.
    assert (counts(points[kept], 1e-4) >= k).mean() > 0.99


@pytest.mark.slow
def test_a_heap_of_ties_ends_at_a_compact_kernels_edge():
    y = np.concatenate([np.zeros(160), 10 + 5 * np.arange(20), 10.9999 + 5 * np.arange(20)]).astype("float32")
    assert_exact_local(fit_one_bin(y, 1.0, SMALL, "epanechnikov"), y, 1.0, 0.1, "epanechnikov")


@pytest.mark.slow
@pytest.mark.usefixtures("no_lattice")
def test_more_cells_than_the_table_holds(rng):
    """140,000 lone rows overflow the table. They are unranked and far off, so they must change nothing."""
    dense = np.append(rng.normal(size=2400), rng.standard_cauchy(100) * 5).astype("float32")
    y = np.append(dense, 1e4 + np.arange(140_000) * 0.5).astype("float32")
    band = cops.fit(np.zeros(len(y)), y, bandwidth=0.3, ranked=np.arange(len(y)) < len(dense))
    cells, loose = band._fitted.sources
    assert cells.start[-1] > 0
    assert loose.start[-1] > 140_000
    assert_exact_local(band, dense, 0.3, 0.05)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cops_jax.SmallBinWarning")
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.usefixtures("either_way")
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    values=st.lists(
        st.one_of(st.integers(-3, 3).map(float), st.floats(-4, 4, width=16), st.sampled_from([40.0, -1e3, 1e5])),
        min_size=1,
        max_size=40,
    ),
    h=st.sampled_from([0.11, 0.25, 1.0, 7.0]),
    alpha=st.sampled_from([0.05, 0.1, 0.25, 0.6]),
    kernel=st.sampled_from(["gaussian", "gaussian4", "epanechnikov"]),
)
def test_any_sample_with_ties_and_outliers(dtype, values, h, alpha, kernel):
    with precision(dtype):
        y = np.array(values, dtype)
        assert_exact_local(fit_one_bin(y, h, SMALL, kernel), y, h, alpha, kernel)


@pytest.mark.slow
@pytest.mark.usefixtures("either_way")
def test_bins_are_independent_and_have_their_own_bandwidths(dtype, rng):
    x = rng.integers(0, 3, 150)
    y = rng.normal(size=150).astype(dtype)
    h = [0.2, 0.5, 1.5]
    band = cops.fit(x, y, cops.label_bins(3), h)
    grid = np.linspace(-3, 3, 41).astype(dtype)
    found = cops.p_value_grid(band, [0, 1, 2, 0, 1], grid)
    for label in range(3):
        np.testing.assert_allclose(found[label], reference.p_values(y[x == label], grid, h[label]), rtol=1e-6)
    np.testing.assert_array_equal(cops.p_values(band, np.ones(41, int), grid), found[4])


@pytest.mark.slow
@pytest.mark.usefixtures("either_way")
def test_unranked_rows_add_to_the_density(rng):
    y = rng.normal(size=80)
    ranked = rng.random(80) < 0.5
    grid = np.linspace(-3, 3, 200)
    band = cops.fit(np.zeros(80), y, bandwidth=0.4, ranked=ranked)
    expected = reference.p_values(y, grid, 0.4, ranked=ranked)
    found = np.asarray(cops.p_value_grid(band, [0], grid)[0])
    assert (expected.astype("float32") <= found).all()
    assert (found <= reference.p_values(y, grid, 0.4, 1e-4, ranked).astype("float32")).all()
    assert inside(pieces(cops.predict(band, [0], 0.2)), grid)[expected >= 0.2].all()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "gaussian4", "epanechnikov"])
@pytest.mark.usefixtures("either_way")
def test_the_sandwich_holds_the_exact_set(kernel, rng):
    cases = [(13, 0.15, "normal")] * 20 + [(150, 0.1, shape) for shape in SHAPES]
    for rows, alpha, shape in cases:
        y = SHAPES[shape](rng, rows).astype("float32")
        band = fit_one_bin(y, 0.6, SMALL, kernel)
        inner, exact, outer = (
            pieces(cops.predict(band, [0.0], alpha, method, 256)) for method in ("inner", "exact", "sandwich")
        )
        points = np.concatenate([probes(y, 0.6), inner.ravel(), exact.ravel()])
        assert (inside(inner, points) <= inside(exact, points)).all()
        assert (inside(exact, points) <= inside(outer, points)).all()


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["gaussian", "gaussian4"])
@pytest.mark.usefixtures("either_way")
def test_the_sandwich_sets_are_the_lemmas_level_sets(kernel, rng):
    y = rng.normal(size=SMALL).astype("float32")
    h = 0.4
    grid = np.linspace(-5, 5, 20001)
    function = reference.KERNELS[kernel]
    psi = np.ptp(function(np.linspace(0, 10, 100001)))
    density = function((np.append(y, grid)[:, None] - y) / h).sum(axis=1)
    level = np.sort(density[:SMALL])[reference.rank(0.1, SMALL) - 1]
    band = fit_one_bin(y, h, SMALL, kernel)
    for method, cut in [("inner", level), ("sandwich", level - psi)]:
        found = pieces(cops.predict(band, [0.0], 0.1, method, 256))
        expected = density[SMALL:] >= cut
        assert inside(found, grid)[expected].all()
        np.testing.assert_allclose(found.ravel(), grid[1:][np.diff(expected)], atol=0.01 * h)


@pytest.mark.slow
@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.usefixtures("either_way")
def test_underflow_is_not_a_tie(size, dtype, rng):
    for far, alpha in [([100.0], 0.1), ([-300.0, 100, 700], 0.15)]:
        y = np.append(rng.normal(size=11), far).astype(dtype)
        band = fit_one_bin(y, 1.0, size)
        found = pieces(cops.predict(band, [0.0], alpha, max_intervals=256))
        distances = np.abs(y[:, None] - y) + np.diag(np.full(len(y), np.inf))
        gap = np.sort(distances.min(axis=1))[-reference.rank(alpha, len(y))]
        radius = np.sqrt(gap**2 + 2 * np.log(len(y)))
        assert np.abs(found.reshape(-1, 1) - y).min(axis=1).max() <= radius + 0.01

        # The formula in logs, where nothing underflows.
        grid = np.linspace(-1500, 1500, 700).astype(dtype)
        others = np.where(np.eye(len(y)), -np.inf, -0.5 * (grid[:, None, None] - y.astype(float)) ** 2)
        counts = (np.logaddexp.reduce(-0.5 * distances**2, 1) <= np.logaddexp.reduce(others, 2)).sum(axis=1)
        assert inside(found, grid)[counts >= reference.rank(alpha, len(y))].all()
        p = np.asarray(cops.p_value_grid(band, [0.0], grid)[0])
        assert (p >= (1 + counts) / (len(y) + 1) - 1e-6).all()
        np.testing.assert_allclose(p[[0, -1]], 1 / (len(y) + 1))


def test_isolated_rows_give_the_whole_line_with_a_compact_kernel(rng):
    y = np.append(rng.normal(size=11), 100).astype("float32")
    sets = cops.predict(fit_one_bin(y, 1.0, SMALL, "epanechnikov"), [0.0], max_intervals=256)
    assert pieces(sets).tolist() == [[-np.inf, np.inf]]


@pytest.mark.slow
@pytest.mark.usefixtures("either_way")
def test_the_narrowest_gaps_are_closed_first(rng):
    y = np.repeat([0.0, 1, 3, 10, 14, 20], 30).astype("float32")
    band = fit_one_bin(y, 0.1, SMALL)
    for room, starts in [(6, [0, 1, 3, 10, 14, 20]), (3, [0, 10, 20]), (1, [0])]:
        sets = cops.predict(band, [0.0], max_intervals=room)
        np.testing.assert_allclose(sets.lower[0], starts, atol=0.05)
        assert sets.merged[0] == (room < 6)
        assert inside(pieces(sets), y).all()
