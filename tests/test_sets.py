"""Sets that users build by hand."""

import jax
import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from cops_jax import diagnostics

INF = np.inf


@pytest.mark.parametrize("kind", [list, np.array, jax.numpy.array, pd.Series])
def test_one_dimensional_ends_are_one_interval_each(kind):
    sets = cops.Sets(kind([0, 2, 4]), kind([1, 3, 5]), kind([False] * 3))
    assert sets.contains(0.5).tolist() == [True, False, False]
    assert diagnostics.summary(sets, [0.5] * 3)[:2] == (1 / 3, 1)
    assert sets[1].hull.tolist() == [2, 3]


@pytest.mark.parametrize("build", [cops.Sets, jax.jit(cops.Sets)])
def test_disordered_overlapping_and_reversed_intervals_are_measured_as_their_union(build):
    lower = np.array([[4, 0, 1], [INF, 5, 0], [3, INF, INF], [-INF, 0, 9], [np.nan, 1, 2]])
    upper = np.array([[5, 3, 2], [-INF, 6, 5], [1, -INF, -INF], [-1, INF, 10], [np.nan, 1, 2]])
    before = lower.copy()
    sets = build(lower, upper, False)
    assert sets.length.tolist() == [4, 6, 0, INF, 0]
    assert sets.count.tolist() == [2, 1, 0, 2, 2]
    assert sets.hull.tolist() == [[0, 5], [0, 6], [INF, -INF], [-INF, INF], [1, 2]]
    assert sets.merged.shape == (5,)
    np.testing.assert_array_equal(lower, before)


def test_shapes_that_disagree_are_refused():
    with pytest.raises(ValueError, match=r"upper \(2,\).*For q sets"):
        cops.Sets(np.zeros(3), np.ones(2), np.zeros(3, bool))
    with pytest.raises(ValueError, match=r"merged \(2,\)"):
        cops.Sets(np.zeros((3, 2)), np.ones((3, 2)), np.zeros(2, bool))


def test_sets_still_serve_as_a_tree_of_axes():
    sets = cops.Sets(np.zeros((3, 1)), np.arange(3.0)[:, None], np.zeros(3, bool))
    assert jax.vmap(lambda one: one.length, (cops.Sets(0, 0, 0),))(sets).tolist() == [0, 1, 2]
