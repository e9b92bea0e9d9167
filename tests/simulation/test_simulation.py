import pickle

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

import cops_jax as cops
from cops_jax import scores, simulation
from cops_jax.datasets import load_cars
from cops_jax.simulation import MODELS

KEY = jax.random.key(0)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_sampler_density_and_oracle_agree(name):
    model = MODELS[name]
    x, y = model.sample(KEY, 2000)
    assert stats.kstest(np.asarray(model.cdf(x, y)), "uniform").pvalue > 1e-3
    slope = jax.grad(lambda y: model.cdf(x, y).sum())(y)
    np.testing.assert_allclose(model.density(x, y), slope, rtol=1e-3, atol=1e-6)
    best = simulation.oracle(model, x)
    np.testing.assert_allclose(simulation.conditional_coverage(model, best, x), 0.9, atol=1e-3)
    np.testing.assert_allclose(model.density(x, best.hull[:, 0]), model.density(x, best.hull[:, 1]), rtol=0.01)


@pytest.mark.slow
def test_the_papers_oracle_has_its_known_length():
    best = simulation.oracle(MODELS["paper"], np.linspace(-1.5, 1.5, 2000))
    assert best.length.mean() == pytest.approx(4.99, abs=0.01)
    assert best.count[np.array([0, -1])].tolist() == [1, 2]


def test_symmetric_difference():
    def sets(*pairs):
        lower, upper = np.array([*pairs, (np.inf, -np.inf)]).T[:, None]
        return cops.Sets(lower, upper, np.zeros(1, bool))

    for first, second, expected in [
        (sets((0, 2), (5, 6)), sets((1, 5.5)), 4.5),
        (sets((0, 2)), sets(), 2),
        (sets((-np.inf, 1)), sets((-np.inf, 3)), 2),
        (sets((-np.inf, np.inf)), sets((0, 1)), np.inf),
    ]:
        assert simulation.symmetric_difference(first, second).tolist() == [expected]


def test_the_linear_band_matches_statsmodels():
    cars = load_cars()
    new = np.array([60.0, 200])
    fitted = sm.OLS(1 / cars["mpg"], sm.add_constant(cars["horsepower"])).fit()
    expected = 1 / fitted.get_prediction(sm.add_constant(new)).conf_int(obs=True, alpha=0.1)[:, ::-1]
    found = simulation.linear_band(cars["horsepower"], cars["mpg"], new, reciprocal=True)
    assert len(cars["mpg"]) == 392
    np.testing.assert_allclose(found.hull, expected, rtol=1e-6)


@pytest.mark.slow
def test_the_coverage_study_finds_the_rank_rule():
    study = simulation.coverage_study("two_covariates", KEY, 1000, 200, bandwidth=0.4)
    # With m near 100, coverage averages 0.9 + 0.5 / m.
    assert (np.abs(study.coverage - 0.905) < 4 * study.coverage_error).all()
    assert (study.coverage_error < 0.01).all()
    assert study.distance >= study.length - study.oracle_length > 0
    assert "distance to the oracle" in repr(study)


def test_a_model_follows_a_variable_that_its_functions_read():
    shift = 0.0
    x = np.zeros(1)
    model = simulation.Model(lambda key, n: jax.random.uniform(key, (n,)) + shift, lambda x: shift, lambda x: 1)
    before = *model.sample(KEY, 5), simulation.oracle(model, x).hull
    shift = 100.0
    for old, new in zip(before, (*model.sample(KEY, 5), simulation.oracle(model, x).hull), strict=True):
        np.testing.assert_allclose(new, np.asarray(old) + 100, atol=1e-3)


@pytest.mark.slow
def test_models_work_under_strict_promotion(dtype):
    model = MODELS["paper"]
    x = np.float32([-1, 1])
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        best = simulation.oracle(model, x)
        covered = simulation.conditional_coverage(model, best, x)
        ends = model.cdf(x, [[-99, 99], [-99, 99]])
        with jax.transfer_guard("disallow"):
            assert model.sample(KEY, 5)[1].dtype == dtype
    np.testing.assert_allclose(covered, 0.9, atol=1e-3)
    np.testing.assert_allclose(ends, [[0, 1], [0, 1]], atol=1e-6)


def split_conformal(key, x, y, x_new, alpha):
    threshold = scores.threshold(scores.fit(abs(y)), x_new, alpha)
    return cops.Sets.between(-threshold, threshold)


@pytest.mark.slow
def test_a_study_sets_any_methods_side_by_side():
    options = {"partition": cops.uniform_bins(-1.5, 1.5, 2), "alpha": 0.2}
    both = simulation.coverage_study("paper", KEY, 99, 200, method={"split": split_conformal, "COPS": None}, **options)
    alone = simulation.coverage_study("paper", KEY, 99, 200, method=split_conformal, **options)
    np.testing.assert_allclose(both["split"].coverage, alone.coverage, rtol=1e-5)
    assert alone.coverage.mean() == pytest.approx(0.81, abs=4 * alone.coverage_error.max())
    assert alone.coverage.min() < 0.8 - 4 * alone.coverage_error.max() < both["COPS"].coverage.min()
    lines = repr(pickle.loads(pickle.dumps(both))).splitlines()
    assert lines[0].split() == ["coverage", "split", "COPS"]
    assert [line.count("+-") for line in lines] == [0, 2, 2, 2, 2, 0]
    with pytest.raises(TypeError, match="one set for each row"):
        simulation.coverage_study("paper", KEY, 99, 2, method=lambda key, x, y, x_new, alpha: y)
    with pytest.raises(ValueError, match="for the band"):
        simulation.coverage_study("paper", KEY, 99, 2, method=split_conformal, bandwidth=1)
