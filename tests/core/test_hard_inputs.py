"""Inputs that have broken similar libraries."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from tests.support.checks import fit_one_bin, inside, pieces, precision

ROWS = 200
LINE = [[-np.inf, np.inf]]


def one_set(y, h, alpha=0.1, **options):
    return pieces(cops.predict(fit_one_bin(np.asarray(y), h, ROWS, **options), [0.0], alpha))


def test_nine_rows_give_the_line_and_ten_do_not(rng):
    with pytest.warns(cops.SmallBinWarning, match="needs 10 rows"):
        assert one_set(rng.normal(size=9), 0.5).tolist() == LINE
    assert np.isfinite(one_set(rng.normal(size=10), 0.5)).all()
    with pytest.warns(cops.SmallBinWarning):
        assert one_set(rng.normal(size=10), 0.5, alpha=1e-50).tolist() == LINE


def test_small_bins_and_unknown_labels_get_the_line_and_one_warning(rng):
    band = cops.fit(np.repeat([0, 1], [100, 3]), rng.normal(size=103), cops.label_bins(3), 0.5)
    labels = [0, 1, 2, 3, -1]
    with pytest.warns(cops.SmallBinWarning, match=r"needs 10 rows.*bin 1 .* has 3; bin 2 .* has 0") as caught:
        sets = cops.predict(band, labels)
    assert len(caught) == 1
    assert np.isinf(sets.length).tolist() == [False, True, True, True, True]
    assert cops.p_values(band, labels, np.full(5, 50.0)).tolist() == pytest.approx([1 / 101, 1 / 4, 1, 1, 1])


def test_a_candidate_ties_with_its_equals():
    band = fit_one_bin(np.repeat([0, 1], 10), 0.3, ROWS)
    assert cops.p_values(band, [0, 0], [0, 1]).tolist() == [1, 1]


def test_a_piece_that_is_one_point_is_kept():
    """At 1, the candidate ties with the eleven rows at 3 and beats none. Just beside 1 it loses."""
    found = one_set(np.repeat([1, 3, 5], [10, 11, 79]), 0.2, alpha=0.2)
    assert inside(found, np.array([0.99, 1, 1.01, 3, 5])).tolist() == [False, True, False, True, True]


@pytest.mark.parametrize("y", [np.full(50, 7.0), np.zeros(50), np.append(np.zeros(45), [1, 2, 3, 4, 90])])
def test_the_default_bandwidth_survives_constant_y(y):
    band = fit_one_bin(y, None, ROWS)
    assert 0 < band.bandwidth[0] < np.inf
    assert cops.predict(band, [0.0]).contains(y[0])[0]


def test_far_outliers_leave_the_centre_exact(rng):
    y = rng.normal(size=190)
    near, far = (one_set(np.append(y, out * np.array([-2, 1, 3])), 0.3) for out in (50, 1e5))
    np.testing.assert_array_equal(near, far)
    np.testing.assert_array_equal(near, one_set(np.append(y, [-3e38, 1e20, 3e38]), 0.3))


def test_ends_can_lie_far_outside_the_data(rng):
    y = np.append(rng.uniform(0.9, 1, 18), 0)
    np.testing.assert_allclose(one_set(y, 10), [[0, 1.9]], atol=0.12)


def test_two_modes_give_two_intervals(rng):
    found = one_set(rng.normal(size=ROWS) * 0.5 + rng.choice([-5, 5], ROWS), 0.5)
    assert len(found) == 2
    assert inside(found, np.array([-5, 0, 5])).tolist() == [True, False, True]


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_units_do_not_matter(unit, rng):
    y = rng.normal(size=ROWS)
    np.testing.assert_allclose(one_set(y * unit, 0.3 * unit) / unit, one_set(y, 0.3), atol=0.003)
    np.testing.assert_allclose(one_set(y * unit, None) / unit, one_set(y, None), atol=0.003)


def test_a_large_offset_is_right_in_float64_and_refused_in_float32(rng):
    y = rng.normal(size=ROWS)
    with pytest.raises(ValueError, match=r"Subtract a constant.*jax_enable_x64"):
        one_set(1e9 + y, 0.3)
    with precision("float64"):
        np.testing.assert_allclose(one_set(1e9 + y, 0.3) - 1e9, one_set(y, 0.3), atol=0.003)
        stored = pickle.dumps(fit_one_bin(y, 0.3, ROWS))
    with pytest.raises(ValueError, match="fitted in float64"):
        cops.predict(pickle.loads(stored), [0.0])


@pytest.mark.parametrize(("shifted", "h"), [(ROWS - 1, None), (15, 0.3)])
def test_an_offset_in_only_some_rows_is_noticed(shifted, h, rng):
    with pytest.raises(ValueError, match="jax_enable_x64"):
        one_set(rng.normal(size=ROWS) + 1e9 * (np.arange(ROWS) < shifted), h)


def test_large_integers_do_not_wrap(rng):
    y = (3e9 + 1e8 * rng.normal(size=ROWS)).astype(np.int64)
    assert cops.predict(fit_one_bin(y, 3e7, ROWS), [0.0]).contains([3 * 10**9])[0]
    assert cops.edge_bins([2.5e9]).assign([1, 3 * 10**9]).tolist() == [0, 1]


def test_bounds_are_rounded_outward(rng):
    ends = one_set(rng.normal(size=ROWS).clip(0.1, 0.7), 0.1, bounds=(0.1, 0.7)).astype(float)
    assert 0.1 - 1e-7 < ends.min() <= 0.1
    assert 0.7 <= ends.max() < 0.7 + 1e-7


def test_floats_sparser_than_the_bandwidth_keep_their_rows(rng):
    y = (1e9 + 64 * rng.integers(0, 4, ROWS)).astype("float32")
    found = one_set(y, 1.0)
    assert inside(found, y).all()
    assert 1e9 - 200 < found.min() < found.max() < 1e9 + 400


def test_bounds_cut_sets_and_p_values(rng):
    band = fit_one_bin(rng.exponential(size=ROWS), 1.0, ROWS, bounds=(0, np.inf))
    assert cops.predict(band, [0.0]).lower[0, 0] == 0
    assert cops.p_values(band, [0, 0], [-0.01, 0.01])[0] == 0


def test_alphas_keep_their_order_and_nest(rng):
    band = cops.fit(rng.random(ROWS), rng.integers(0, 6, ROWS), cops.uniform_bins(0, 1, 2), 0.2)
    x = rng.random(10)
    alphas = [0.3, 0.05, 0.6, 0.1]
    sets = cops.predict(band, x, alphas)
    assert sets.lower.shape == (4, 10, 8)
    for row in range(10):
        np.testing.assert_array_equal(cops.predict(band, x[row], 0.6).upper[0], sets.upper[2, row])
        for wide, narrow in [(1, 3), (3, 0), (0, 2)]:
            assert inside(pieces(sets[wide], row), pieces(sets[narrow], row).ravel()).all()


def test_frames_lists_and_columns_give_the_same_band(rng):
    frame = pd.DataFrame(rng.random((ROWS, 3)), columns=["a", "b", "y"], index=rng.permutation(ROWS))
    partition = cops.uniform_bins([0, 0], [1, 1], [2, 1])
    x = frame[["a", "b"]]
    y = frame["y"]
    expected = cops.predict(cops.fit(x.to_numpy(), y.to_numpy(), partition, 0.1), x.to_numpy()).lower
    band = cops.fit(x, frame[["y"]], partition, 0.1)
    np.testing.assert_array_equal(cops.predict(band, frame[["b", "a"]]).lower, expected)
    np.testing.assert_array_equal(cops.predict(band, x.to_numpy().tolist()).lower, expected)
    with pytest.raises(ValueError, match=r"\['a', 'y'\], but \['a', 'b'\] were fitted"):
        cops.predict(band, frame[["a", "y"]])


def test_bad_values_under_tracing_give_the_line_and_a_flag(rng):
    @jax.jit
    def run(x, y, h, alpha, query):
        band = cops.fit(x, y, cops.label_bins(2), h, bounds=(-9, np.inf))
        return band.invalid, cops.predict(band, query, alpha), cops.p_values(band, query, jnp.array([8.0]))

    good = {"x": jnp.zeros(40), "y": jnp.asarray(rng.normal(size=40)), "h": 0.5, "alpha": 0.1, "query": jnp.zeros(1)}
    assert not run(**good)[0]
    assert np.isfinite(run(**good)[1].length).all()
    spoilt = [("x", np.nan), ("x", 2), ("y", np.inf), ("y", -10)]
    for change in [*({name: good[name].at[3].set(value)} for name, value in spoilt), {"h": 0.0}, {"h": np.nan}]:
        invalid, sets, p = run(**good | change)
        assert (bool(invalid), pieces(sets).tolist(), p.tolist()) == (True, LINE, [1])
    for change in ({"alpha": 90.0}, {"alpha": np.nan}, {"query": jnp.full(1, np.nan)}):
        assert pieces(run(**good | change)[1]).tolist() == [[-9, np.inf]]


X = np.zeros(5)
Y = np.arange(5.0)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": [0, 1, np.nan, np.nan, 4]}, "y is nan at row 2"),
        ({"y": pd.Series([0, None, 2, 3, 4], dtype="Int64")}, "y is nan at row 1"),
        ({"y": np.ma.masked_equal(Y, 3)}, "y is nan at row 3"),
        ({"x": [0, 0, 0, np.inf, 0]}, "x is inf at row 3"),
        ({"y": Y * 1e300}, "overflows float32"),
        ({"y": np.zeros((5, 2))}, r"y has shape \(5, 2\)"),
        ({"y": np.zeros(4)}, r"\(5,\) but y has shape \(4,\)"),
        ({"x": [], "y": []}, r"no rows.*\(0,\)"),
        ({"x": [["a", "b"]] * 5}, "real numbers"),
        ({"y": list("abcde")}, "real numbers"),
        ({"bandwidth": 0}, "positive"),
        ({"bandwidth": -1}, "positive"),
        ({"bandwidth": [1, 2]}, "each of the 1 bins"),
        ({"kernel": "cosine"}, "'gaussian', 'gaussian4', 'epanechnikov'"),
        ({"score": "best"}, "'local', 'joint', 'conditional'"),
        ({"x_bandwidth": 1}, "local score has no x_bandwidth"),
        ({"bounds": (1, None)}, "y is 0.0 at row 0, outside"),
        ({"bounds": (9, 1)}, "low < high"),
        ({"mask": [1, 0, 1, 1, 1]}, "booleans"),
        ({"x": [0, 0, 2, 0, 0], "partition": cops.label_bins(2)}, "x is 2 at row 2"),
    ],
)
def test_bad_arguments_to_fit_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        cops.fit(**{"x": X, "y": Y} | arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        *(({"alpha": alpha}, "strictly between 0 and 1") for alpha in (0, 1, 90, [0.1, np.nan])),
        ({"method": "grid"}, "'exact', 'sandwich', 'inner'"),
        ({"max_intervals": 0}, "at least 1"),
        ({"x": [0, np.nan]}, "x is nan at row 1"),
    ],
)
def test_bad_arguments_to_predict_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        cops.predict(fit_one_bin(Y, 1, ROWS), **{"x": [0.0]} | arguments)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda u: jnp.exp(-jnp.abs(u) - u / 2), "symmetric"),
        (lambda u: 1 / (1 + u * u), "Give radius="),
        (lambda u: (0.1 + u * u) * jnp.exp(-u * u), "largest at 0"),
    ],
)
def test_unfit_kernels_are_refused(function, message):
    with pytest.raises(ValueError, match=message):
        cops.Kernel(function)


def test_no_queries_give_no_sets(rng):
    band = fit_one_bin(rng.normal(size=50), 0.5, ROWS)
    assert cops.predict(band, []).lower.shape == (0, 8)
    assert cops.p_values(band, [], []).shape == (0,)


@pytest.mark.slow
def test_rows_left_out_of_the_cells_keep_to_the_accelerators_budget(monkeypatch):
    monkeypatch.setenv("COPS_JAX_PLAN", "accelerator")
    rows = jax.ShapeDtypeStruct((300_000,), "float32")
    compiled = jax.jit(lambda x, y: cops.fit(x, y, None, 1.0)).lower(rows, rows).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 2e9


@pytest.mark.slow
def test_memory_is_linear_in_rows_and_queries(monkeypatch):
    monkeypatch.setenv("COPS_JAX_PLAN", "cpu")  # `make gpu-build` bounds an accelerator's larger tiles.
    for score, kernel, rows, queries in [
        ("local", "epanechnikov", 50_000, 10**6),
        ("conditional", "gaussian", 10**5, 1000),
    ]:

        def run(x, y, new, score=score, kernel=kernel):
            return cops.predict(cops.fit(x, y, None, 0.2, kernel, score, None if score == "local" else 0.2), new)

        shapes = (jax.ShapeDtypeStruct((size,), "float32") for size in (rows, rows, queries))
        assert jax.jit(run).lower(*shapes).compile().memory_analysis().temp_size_in_bytes < 300e6
