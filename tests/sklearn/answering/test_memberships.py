"""Groups that overlap."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyRegressor

import cops_jax as cops
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._answering.overlaps import _within

pytestmark = pytest.mark.usefixtures("small_learners")


def people(rng, n):
    """Each of two groups is noisier than the rest, which X does not show."""
    groups = pd.DataFrame({"old": rng.random(n) < 0.3, "north": rng.random(n) < 0.4})
    return rng.normal(size=(n, 1)), rng.normal(size=n) * (1 + 5 * groups["old"] + groups["north"]).to_numpy(), groups


@pytest.mark.slow
@pytest.mark.parametrize("density", ["kernel", "learned"])
def test_each_group_is_covered(density, rng):
    shares = []
    for seed in range(30):
        x, y, groups = people(rng, 250)
        model = COPSRegressor(DummyRegressor(), 0.2, seed, density=density).fit(x, y, memberships=groups)
        x, y, groups = people(rng, 128)
        covered = model.predict_set(x, memberships=groups).contains(y)
        shares.append([covered[own].mean() for own in (groups["old"], groups["north"], ~groups.any(axis=1))])
    error = 4 * np.std(shares, axis=0) / np.sqrt(30)
    assert (np.mean(shares, axis=0) > 0.8 - error).all()
    assert np.mean(shares, axis=0)[0] < 0.81 + error[0]


@pytest.mark.slow
@pytest.mark.parametrize("density", ["kernel", "learned"])
def test_sets_and_p_values_agree_and_columns_are_matched_by_name(density, rng):
    x, y, groups = people(rng, 250)
    model = COPSRegressor(DummyRegressor(), density=density).fit(x, y, memberships=groups)
    sets = model.predict_set(x, [0.1, 0.3], memberships=groups)
    assert sets.lower.shape == (2, 250, 8)
    assert sets.length[0, groups["old"]].mean() > sets.length[0, ~groups["old"]].mean()
    is_member = model.p_values(x, y, memberships=groups) >= np.array([[0.1], [0.3]])
    assert (sets.contains(y) >= is_member).all()
    assert (sets.contains(y) == is_member).mean() > 0.99
    again = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(again.predict_interval(x, memberships=groups[["north", "old"]]), sets.hull[0])


def test_a_group_with_too_few_rows_gets_the_line_and_bad_memberships_an_error(rng):
    x, y, _ = people(rng, 250)
    groups = np.column_stack([np.ones(250), np.arange(250) < 4])
    model = COPSRegressor(DummyRegressor()).fit(x, y, memberships=groups)
    with pytest.warns(cops.SmallBinWarning, match="column 1, the rows in no group") as caught:
        sets = model.predict_set(x[:3], memberships=[[1, 0], [1, 1], [0, 0]])
    assert caught[0].filename == __file__
    assert np.isinf(sets.length).tolist() == [False, True, True]
    for given, message in [(None, "both to fit"), (groups[:, :1], "2 were fitted"), (2 * groups, "True or False")]:
        with pytest.raises(ValueError, match=message):
            model.predict_set(x, memberships=given)
    with pytest.raises(ValueError, match="cv= and memberships"):
        COPSRegressor(cv=3).fit(x, y, memberships=groups)


def test_a_union_with_too_many_pieces_loses_its_narrowest_gaps():
    sets = _within(cops.Sets([[0.0, 2, 9], [0, 9, np.inf]], [[1.0, 3, 10], [1, 10, -np.inf]], [False, False]), 2)
    assert (sets.lower.tolist(), sets.upper.tolist()) == ([[0, 9], [0, 9]], [[3, 10], [1, 10]])
    assert sets.merged.tolist() == [True, False]
