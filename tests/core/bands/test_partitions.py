import jax
import numpy as np
import pandas as pd
import pytest

import cops_jax as cops


def test_bins_are_closed_on_the_left_and_reach_to_infinity():
    assert cops.uniform_bins(0, 1, 10).assign([-1e30, 0.1, 0.3, 0.7, 0.99, 1e30]).tolist() == [0, 1, 3, 7, 9, 9]
    assert cops.edge_bins([]).assign([-5, 5]).tolist() == [0, 0]


def test_many_edges_agree_with_numpy(rng):
    edges = np.sort(rng.normal(size=77)).astype("float32")
    x = rng.normal(size=500).astype("float32")
    x[:77] = edges
    np.testing.assert_array_equal(cops.edge_bins(edges).assign(x), np.searchsorted(edges, x, side="right"))
    even = cops.uniform_bins(-2, 1.7, 77)
    x[:152] = np.append(even.edges[0], np.nextafter(even.edges[0], np.float32(-9)))
    np.testing.assert_array_equal(even.assign(x), np.searchsorted(even.edges[0], x, side="right"))


def test_boxes_in_two_dimensions():
    x = [[0.1, 5], [0.1, 25], [0.9, 15]]
    for partition in (cops.uniform_bins([0, 0], [1, 30], [2, 3]), cops.edge_bins([[0.5], [10, 20]])):
        assert partition.n_bins == 6
        assert partition.assign(x).tolist() == [0, 2, 4]


def test_quantile_bins_have_equal_counts_even_with_correlated_columns(rng):
    x = rng.lognormal(size=(600, 1)) + 0.01 * rng.normal(size=(600, 2))
    assert np.bincount(cops.quantile_bins(x, [4, 3]).assign(x)).tolist() == [50] * 12
    assert np.bincount(jax.jit(lambda x: cops.quantile_bins(x, 6).assign(x))(x[:, 0])).tolist() == [100] * 6


def test_ties_share_a_bin_without_wasting_the_rest():
    x = np.append(np.zeros(70), np.arange(1, 31))
    bins = np.asarray(cops.quantile_bins(x, 4).assign(x))
    assert set(bins[:70]) == {0}
    assert (bins[70:] > 0).all()


def test_masked_rows_do_not_move_quantiles():
    x = np.append(np.arange(10.0), [np.nan] * 10)
    assert cops.quantile_bins(x, 2, mask=~np.isnan(x)).assign([4, 5]).tolist() == [0, 1]


def test_a_row_without_a_bin_gets_none():
    assert cops.label_bins(3).assign([-1, 0, 2, 3, 2**32 + 1]).tolist() == [3, 0, 2, 3, 3]
    assert cops.label_bins(3).assign([0.5, np.nan, 1.0]).tolist() == [3, 3, 1]


def test_frames_are_matched_by_name(rng):
    frame = pd.DataFrame(rng.normal(size=(600, 2)), columns=["a", "b"])
    partition = cops.quantile_bins(frame, [4, 3])
    np.testing.assert_array_equal(partition.assign(frame[["b", "a"]]), partition.assign(frame.to_numpy()))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cops.uniform_bins(np.zeros(40), np.ones(40), 2), "1,099,511,627,776 bins.*label_bins.*COPSRegressor"),
        (lambda: cops.quantile_bins(np.zeros((5, 40)), 2), "1,099,511,627,776 bins"),
        (lambda: cops.uniform_bins(1, 1, 3), "low < high"),
        (lambda: cops.uniform_bins(0, 1, 2.5), "whole number"),
        (lambda: cops.uniform_bins([0, 0], [1, 1], [2, 2, 2]), "3 entries for 2"),
        (lambda: cops.uniform_bins(0, 1, 3).assign(np.zeros((4, 2))), r"\(4, 2\).*1 dimension"),
        (lambda: cops.uniform_bins(1e9, 1e9 + 10, 5), "jax_enable_x64"),
        (lambda: cops.quantile_bins(1e9 + np.arange(50.0), 5), "jax_enable_x64"),
        (lambda: cops.edge_bins([2, 1]), "ascending"),
        (lambda: cops.label_bins(0), "at least 1"),
        (lambda: jax.jit(lambda b: cops.uniform_bins(0, 1, b))(3), "static"),
    ],
)
def test_bad_partitions_are_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
