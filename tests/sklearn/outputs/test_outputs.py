"""The estimator on a y of several columns. `stored/pickles/state2_outputs.pkl.gz` is one, with its answers."""

import gzip
import pickle
import tracemalloc

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression

import cops_jax as cops
from cops_jax import diagnostics, plot
from cops_jax.frames import to_frame
from cops_jax.sklearn import COPSRegressor
from tests.support import STORED

pytestmark = pytest.mark.usefixtures("small_learners")


def ring(rng, rows):
    """A ring around a point that moves with x, and whose width grows with x."""
    x = rng.random((rows, 2))
    angle = rng.uniform(0, 2 * np.pi, rows)
    radius = 1 + (0.02 + 0.1 * x[:, 1]) * rng.normal(size=rows)
    return x, pd.DataFrame({"east": 2 * x[:, 0] + radius * np.cos(angle), "north": radius * np.sin(angle)})


@pytest.fixture
def sample(rng):
    return ring(rng, 300)


@pytest.mark.slow
def test_a_ring_gets_a_region_with_a_hole(rng):
    model = COPSRegressor(LinearRegression()).fit(*ring(rng, 2000))
    x, y = ring(rng, 120)
    regions = model.predict_set(x)
    assert not regions.contains(model.predict(x)).any()
    found = diagnostics.summary(regions, y)
    assert found.coverage > 0.8
    assert found.mean_size**2 < 0.75 * np.pi  # The disc has more than pi.
    assert found.mean_size < found.mean_box_size
    assert diagnostics.coverage_by_size(regions, y, 2).rows.tolist() == [60, 60]
    assert 0.5 < diagnostics.worst_slab_coverage(regions, x, y, share=0.4) <= 1

    ax = plot.region(regions[0], y.iloc[0], data=y, alpha=0.1)
    assert (ax.get_xlabel(), ax.get_ylabel()) == model.output_names_ == ("east", "north")
    assert [text.get_text()[:5] for text in ax.get_legend().texts] == ["90% r", "its b", "data", "truth"]
    assert len(ax.collections[0].get_paths()[0].to_polygons()) >= 2
    plt.close(ax.figure)
    with pytest.raises(ValueError, match=r"regions\[0\]"):
        plot.region(regions)
    with pytest.raises(TypeError, match="box"):
        to_frame(regions)


@pytest.mark.slow
def test_each_group_of_new_subjects_is_covered(rng):
    """Each subject has two equal rows, and the model sees nothing of the second group's larger noise."""

    def draw(rows):
        x, y = ring(rng, rows)
        groups = np.arange(rows) % 2
        return x, y.to_numpy() + groups[:, None] * rng.normal(size=(rows, 2)), groups

    shares = []
    for seed in range(30):
        twice = (part.repeat(2, axis=0) for part in draw(120))
        model = COPSRegressor(LinearRegression(), 0.2, seed).fit(*twice, subjects=np.arange(240) // 2)
        x, y, groups = draw(128)
        shares.append(diagnostics.coverage_by(model.predict_set(x, groups=groups), y, groups).coverage)
    assert (np.abs(np.mean(shares, axis=0) - 0.81) < 0.01 + 4 * np.std(shares, axis=0) / np.sqrt(30)).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [None, HistGradientBoostingRegressor(max_iter=5), "prefit"])
def test_all_answers_agree_and_survive_a_pickle(estimator, sample, rng):
    x, y = sample
    prefit = estimator == "prefit"
    estimator = LinearRegression().fit(*ring(rng, 50)) if prefit else estimator
    model = COPSRegressor(estimator, prefit=prefit, bounds=(None, [9, 1.4])).fit(x, y)
    x, y = ring(rng, 100)
    regions = model.predict_set(x)
    covered = regions.contains(y[["north", "east"]])
    assert isinstance(covered, np.ndarray)
    assert 70 < covered.sum() < 100
    np.testing.assert_array_equal(covered, model.p_values(x, y[["north", "east"]]) >= 0.1)
    box = model.predict_interval(x)
    assert ((box[..., 0] <= y) & (y <= box[..., 1])).all(axis=1)[covered].all()
    assert box[:, 1, 1].max() <= 1.4
    assert model.predict(x).shape == (100, 2)
    assert model.assign_bins(x).tolist() == [0] * 100
    stored = pickle.dumps(model)
    assert b"cops_jax.sklearn._" not in stored
    np.testing.assert_array_equal(pickle.loads(stored).predict_interval(x), box)


@pytest.mark.slow
def test_blocks_of_rows_change_no_answer(sample, monkeypatch):
    x, y = sample
    weights = 1 + x[:, 0]
    model = COPSRegressor(LinearRegression()).fit(x, y, shift_weights=weights)

    def answers():
        regions = model.predict_set(x, [0.1, 0.3], shift_weights=weights)
        boxes = model.predict_interval(x, [0.1, 0.3], shift_weights=weights)
        np.testing.assert_allclose(regions.box, boxes, rtol=1e-9)
        return regions.level, regions.volume(jax.random.key(0), 16), boxes, model.p_values(x, y, shift_weights=weights)

    expected = answers()
    monkeypatch.setattr("cops_jax.sklearn._outputs.fitted._ROWS_AT_ONCE", len(x) * 3 // 5)
    monkeypatch.setattr("cops_jax._host.api.regions._ROWS_AT_ONCE", len(x))
    for found, own in zip(answers(), expected, strict=True):
        np.testing.assert_allclose(found, own, rtol=1e-9)


@pytest.mark.slow
def test_no_answer_copies_a_mixture_for_each_point_or_holds_those_of_all_rows(sample, monkeypatch):
    def peak(call):
        call()
        tracemalloc.start()
        try:
            call()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    x, y = sample
    model = COPSRegressor(LinearRegression()).fit(x, y)
    regions = model.predict_set(x[:16])
    one_mixture = sum(leaf[0].nbytes for leaf in jax.tree.leaves(regions.density))
    points = np.resize(y, (4096, 1, 2))
    assert peak(lambda: regions.contains(points)) < 16 * 4096 * one_mixture / 4

    many = np.resize(x, (4096, x.shape[1]))
    at_once = peak(lambda: model.predict_interval(many))
    monkeypatch.setattr("cops_jax.sklearn._outputs.fitted._ROWS_AT_ONCE", 128)
    assert peak(lambda: model.predict_interval(many)) < at_once - 2048 * one_mixture


def test_a_stored_estimator_answers_as_it_did():
    with gzip.open(STORED / "pickles/state2_outputs.pkl.gz") as file:
        model, x, box = pickle.load(file)
    np.testing.assert_allclose(model.predict_interval(x), box, atol=1e-6)


@pytest.mark.slow
def test_rescaling_one_output_changes_nobodys_cover(sample, rng):
    new_x, new_y = ring(rng, 100)
    found = []
    for factor, offset in (([1, 1], 0), ([3e7, 1e-5], [5e8, 0])):
        model = COPSRegressor(LinearRegression()).fit(sample[0], sample[1] * factor + offset)
        found.append(model.p_values(new_x, new_y * factor + offset))
    np.testing.assert_array_equal(found[0], found[1])


@pytest.mark.slow
def test_shift_weights_several_alphas_and_far_queries(sample):
    x, y = sample
    model = COPSRegressor(LinearRegression()).fit(x, y, shift_weights=1 + x[:, 0])
    far = np.array([[0.5, 0.5], [1e3, 0.5]])
    regions = model.predict_set(far, [0.05, 0.3], shift_weights=[1, 1])
    assert (regions.level[0] < regions.level[1]).all()
    assert regions[0, 1].contains(model.predict(far)[1])
    keys = jax.random.split(jax.random.key(0))
    assert np.isfinite(regions.volume(keys[0])[0]).all()
    for traced in (lambda: jax.jit(lambda regions: regions.box)(regions), lambda: jax.vmap(regions.volume)(keys)):
        with pytest.raises(ValueError, match="outside jit and vmap"):
            traced()
    with pytest.warns(cops.SmallBinWarning, match="weigh so much") as caught:
        assert np.isinf(model.predict_interval(far, shift_weights=[1e6, 1e6])).all()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda y: y.assign(up=3.0), "'up' is constant"),
        (lambda y: y.assign(up=y["east"]), "'up' is a copy or a linear function of 'east', so"),
        (lambda y: y.assign(up=1 + y["east"] - 2 * y["north"]).to_numpy(), "column 2 .* of column 0 and column 1"),
        (lambda y: y.assign(north=y["north"].mask(y.index == 4)), "'north' has NaN or inf at row 4"),
        (lambda y: y[1:], "Give 2 outputs for each row"),
    ],
)
def test_outputs_that_leave_no_volume_are_refused(change, message, sample):
    with pytest.raises(ValueError, match=message):
        COPSRegressor().fit(sample[0], change(sample[1]))


def test_an_output_with_few_values_warns_and_what_has_no_meaning_is_refused(sample):
    x, y = sample
    with pytest.warns(UserWarning, match="'north' has 3.*volume means little") as caught:
        model = COPSRegressor(LinearRegression()).fit(x, y.assign(north=y["north"].round()))
    assert caught[0].filename == __file__
    for call, message in [
        (lambda: model.predict_quantiles(x, 0.5), "predict_quantiles has no meaning"),
        (lambda: model.predict_cdf(x, y), "predict_cdf has no meaning"),
        (lambda: model.p_values(x, y["east"]), "Give 2 outputs"),
        (lambda: COPSRegressor(cv=3).fit(x, y), "cv= is only for"),
        (lambda: COPSRegressor(density="kernel").fit(x, y), "'kernel' is only for"),
        (lambda: COPSRegressor().fit(x, y, memberships=x > 0.5), "memberships= is only for"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::cops_jax.SmallBinWarning")
@pytest.mark.parametrize(("rows", "outputs"), [(2, 2), (5, 3), (24, 16), (400, 16)])
def test_few_rows_and_many_outputs(rows, outputs, rng):
    x = rng.normal(size=(rows + 100, 3))
    y = x[:, :1] + rng.normal(size=(rows + 100, outputs))
    regions = COPSRegressor(LinearRegression()).fit(x[:rows], y[:rows]).predict_set(x[rows:])
    assert regions.contains(y[rows:]).mean() > 0.6
    assert np.isfinite(regions.level).all() == (rows > 10)
