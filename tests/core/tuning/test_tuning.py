import jax
import numpy as np
import pytest

import cops_jax as cops
from cops_jax.simulation import MODELS, conditional_coverage, coverage_study

KEY = jax.random.key(0)
PAPER = MODELS["paper"]


def test_the_table_and_the_choice_are_algorithm_3s(rng):
    x, y = map(np.asarray, PAPER.sample(KEY, 600))
    bins = [1, 3, 5]
    widths = [0.2, 0.5, 1.2]
    tuned = cops.tune(KEY, x, y, 0.2, bins, widths, partition="uniform", pool=False)
    ranked = np.asarray(tuned.ranked)
    assert ranked.sum() == tuned.band.counts.sum() == 300

    def literal(count, h, rows):
        edges = np.linspace(x[~ranked].min(), x[~ranked].max(), count + 1)
        partition = cops.edge_bins(np.pad(edges[1:-1], (0, 5 - count), constant_values=np.inf))
        band = cops.fit(x, y, partition, h, mask=rows)
        return band, cops.predict(band, np.resize((edges[1:] + edges[:-1]) / 2, 5), 0.2).length[:count]

    objective = []
    for w, count in enumerate(bins):
        bands, lengths = zip(*(literal(count, h, ~ranked) for h in widths), strict=True)
        np.testing.assert_allclose(tuned.lengths[w, :, :count], lengths, atol=0.03)
        objective.append(np.min(lengths, axis=0) @ np.asarray(bands[0].counts)[:count] / 300)
    np.testing.assert_allclose(tuned.objective, objective, atol=0.03)
    best = np.argmin(objective)
    count = int(tuned.bins)
    assert count == bins[best]
    np.testing.assert_allclose(tuned.bandwidth[:count], np.take(widths, tuned.lengths[best, :, :count].argmin(axis=0)))
    final = literal(count, tuned.bandwidth, ranked)[0]
    np.testing.assert_allclose(cops.predict(tuned.band, x[:5], 0.2).lower, cops.predict(final, x[:5], 0.2).lower)

    # Nothing about the ranked rows may reach the choice.
    x, y = (np.where(ranked, rng.normal(size=600), values).astype("float32") for values in (x, y))
    again = cops.tune(KEY, x, y, 0.2, bins, widths, partition="uniform", pool=False)
    np.testing.assert_array_equal(again.lengths, tuned.lengths)
    np.testing.assert_array_equal(again.band.partition.edges[0], tuned.band.partition.edges[0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("score", "n", "replications", "longest"), [("local", 1000, 96, 5.7), ("conditional", 400, 32, 6.5)]
)
def test_tuned_bands_cover_and_are_short(score, n, replications, longest):
    def fitter(key, x, y):
        return cops.tune(key, x, y, score=score).band

    study = coverage_study(PAPER, KEY, n, replications, fitter=fitter, partition=cops.uniform_bins(-1.5, 1.5, 1))
    assert study.coverage[0] >= 0.9 - 3 * study.coverage_error[0]
    assert study.length <= longest


@pytest.mark.slow
def test_the_defaults_cope_with_units_skew_and_rounding():
    x, y = map(np.asarray, PAPER.sample(KEY, 1000))

    def length(x, y):
        return float(cops.predict(cops.tune(KEY, x, y).band, x).length.mean())

    usual = length(x, y)
    assert 5 < usual < 6.3  # The data's own key must not bias the split.
    assert length(1e6 * x, 1e-6 * y) == pytest.approx(1e-6 * usual, rel=0.01)
    assert length(np.exp(6 * x), y) == pytest.approx(usual, rel=0.01)
    assert cops.tune(KEY, x, y.round()).bandwidth.min() >= 1
    assert 4.5 < length(x, y.round()) < 7
    assert 0 < length(np.zeros_like(x), np.zeros_like(y)) < 0.01


@pytest.mark.slow
def test_a_bin_too_thin_for_the_other_half_is_passed_over(rng):
    x = rng.random(240)
    tuned = cops.tune(KEY, x, 100 * x + rng.normal(size=240), bins=[3, 10, 40])
    assert tuned.objective[1] < tuned.objective[0] < tuned.objective[2] == np.inf
    assert tuned.bins == 3


@pytest.mark.slow
def test_refinement_finds_the_one_relevant_covariate():
    model = MODELS["irrelevant"]
    x, y = model.sample(KEY, 600)
    new, _ = model.sample(jax.random.key(1), 200)
    grid, refined = (cops.tune(KEY, x, y, score="joint", refine=refine) for refine in (False, True))
    assert refined.x_bandwidth[1:].min() > 5 * refined.x_bandwidth[0]
    coarse = cops.predict(grid.band, new)
    fine = cops.predict(refined.band, new)
    assert fine.length.mean() < 0.7 * coarse.length.mean()
    assert conditional_coverage(model, fine, new).mean() > 0.84


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"key": 0}, "jax.random.key"),
        ({"bins": []}, "bins is empty"),
        ({"bins": [0, 2]}, "at least 1"),
        ({"bandwidths": [0.0, 1.0]}, "positive"),
        ({"bandwidths": [1], "multiples": [1]}, "not both"),
        ({"refine": True}, "local score"),
        ({"alpha": [0.1, 0.2]}, "one number"),
        ({"partition": "cubes"}, "'quantile', 'uniform'"),
        ({"partition": cops.label_bins(9), "bins": [2]}, "fixed partition"),
        ({"x": [0.0], "y": [0.0]}, "at least 2 rows"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        cops.tune(**{"key": KEY, "x": np.arange(9), "y": np.arange(9)} | arguments)


def test_the_rule_of_thumb_is_silvermans(rng):
    x = np.column_stack([rng.normal(size=4000), rng.standard_cauchy(4000)])
    scale = np.minimum(x.std(axis=0), np.subtract(*np.quantile(x, [0.75, 0.25], axis=0)) / 1.349)
    np.testing.assert_allclose(cops.rule_of_thumb(x), 0.9 * scale * 4000 ** (-1 / 6), rtol=0.003)


def test_a_default_that_would_ignore_x_points_to_the_estimator(rng):
    x = rng.normal(size=(1000, 5))
    y = rng.normal(size=1000)
    with pytest.warns(UserWarning, match="ignore x.*COPSRegressor"):
        jax.eval_shape(lambda: cops.tune(KEY, x, y))
