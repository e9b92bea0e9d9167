"""The default band follows a steep trend, keeps its guarantee, and splits only where the data do."""

import dataclasses
import io
import json
import pickle
import sys
import zipfile

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import cops_jax as cops
from cops_jax._cli.main import main
from cops_jax._host.api.trend_tuning import tune_around_trend
from cops_jax._host.devices import host_float64
from tests.support import STORED

NORMAL_LENGTH = 3.29  # of the oracle's set, in standard deviations


@pytest.fixture(autouse=True)
def in_float64(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with host_float64():
        yield


def default_band(x, y, seed=0, bounds=None):
    return tune_around_trend(pl.DataFrame({"x": x}), y, 0.1, seed, None, bounds).band


def test_a_steep_line_needs_no_extra(rng, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "sklearn", None)
    x = rng.uniform(0, 10, 140)
    pd.DataFrame({"x": x, "y": 3 * x + 0.5 * rng.normal(size=140)}).to_csv("line.csv", index=False)
    lengths = []
    for options in ([], ["--score", "local"]):
        assert main(["fit", "line.csv", "--x", "x", "--y", "y", "--save", "band", *options]) == 0
        summary = capsys.readouterr().out
        assert ("residuals of a trend" in summary) == (not options)
        assert "Guarantee: coverage is at least 90%" in summary
        assert main(["predict", "band", "line.csv"]) == 0
        sets = pd.read_csv(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(sets["prediction"], 3 * x, atol=1)
        np.testing.assert_allclose(cops.predict(cops.load("band"), x).length, sets["length"])
        lengths.append(sets["length"].mean() / (0.5 * NORMAL_LENGTH))
    assert lengths[0] < 2 < 10 < lengths[1]


@pytest.mark.slow
@pytest.mark.parametrize("modes", [1, 2])
def test_sets_split_only_where_the_data_do(modes, rng):
    pieces = []
    for seed in range(10):
        x = rng.random(300)
        band = default_band(x, 8 * rng.integers(modes, size=300) + rng.normal(size=300), seed)
        assert band._trend is None
        pieces.append(np.asarray(cops.predict(band, x).count))
    assert np.mean(np.array(pieces) == modes) > 0.95


def test_a_reference_range_follows_the_curve_and_its_spread(rng):
    ages = np.linspace(0.5, 17.5, 300)
    ratios = []
    for seed in range(8):
        x = rng.uniform(0, 18, 300)
        sets = cops.predict(default_band(x, 30 * np.exp(-x / 5) + (0.5 + x / 5) * rng.normal(size=300), seed), ages)
        assert (np.abs(np.diff(sets.hull, axis=0)).max(axis=1) < np.asarray(sets.length)[1:] / 4).all()
        ratios.append(np.asarray(sets.length) / (NORMAL_LENGTH * (0.5 + ages / 5)))
    assert 0.8 < np.mean(ratios, axis=0).min() < np.mean(ratios) < 1.25


def test_counts_get_no_comb(rng):
    x = rng.random(300)
    for slope in (0, 40):
        band = default_band(x, np.round(slope * x) + rng.poisson(3, 300))
        assert (band._trend is None) == (slope == 0)
        assert np.asarray(cops.predict(band, x).count).max() == 1


@pytest.mark.slow
def test_coverage_around_a_trend(rng):
    """With 70 ranked rows it is 64 / 71 = 0.901. Its mean over the samples has a standard error of 0.0025."""
    shares = []
    for seed in range(250):
        x = rng.uniform(0, 10, 540)
        y = 5 * np.sin(x) + 0.3 * rng.standard_t(3, 540)
        band = default_band(x[:140], y[:140], seed)
        shares.append(np.asarray(cops.predict(band, x[140:]).contains(y[140:])).mean())
    assert np.mean(shares) == pytest.approx(0.901, abs=0.01)


@pytest.fixture(params=["even", "widening"])
def steep(request, rng):
    """Rounded, so that residuals tie, and with a bound that cuts some sets."""
    x = rng.integers(20, size=140).astype(float)
    scale = 1 if request.param == "even" else 0.7 + x**2 / 50
    y = np.maximum(3.1 * x + scale * rng.normal(size=140), 0).round()
    band = default_band(x, y, bounds=(0, np.inf))
    assert (band._trend.scale is None) == (request.param == "even")
    return band, x, y


@pytest.mark.slow
def test_sets_around_a_trend_hold_the_members_of_the_literal_rank_rule(steep):
    band, _, _ = steep
    sample = jax.device_get(band._sample)
    rows = sample.y[sample.bin == 0]
    ranked = sample.y[sample.rank_bins == 0]
    assert len(rows) == 140

    def literal(residual):
        def density(at):
            return np.exp(-0.5 * ((at[:, None] - np.append(rows, residual)) / sample.h[0]) ** 2).sum(axis=1)

        return (1 + (density(ranked) <= density(np.array([residual])) * (1 + 1e-12)).sum()) / (len(ranked) + 1)

    x = np.arange(20.0)
    grid = np.arange(-4, 66, 0.5)
    scale = band._trend.scale(x[:, None])[:, None] if band._trend.scale else 1
    expected = np.vectorize(literal)((grid - band._trend(x[:, None])[:, None]) / scale) * (grid >= 0)
    for rank in (cops.p_value_grid, jax.jit(cops.p_value_grid)):
        np.testing.assert_allclose(rank(band, x, grid), expected, atol=1e-12)
    for ask in (cops.predict, jax.jit(cops.predict)):
        sets = ask(band, x)
        inside = np.column_stack([sets.contains(y) for y in grid])
        assert inside[expected >= 0.1].all()
        assert inside.sum() <= (expected >= 0.1).sum() + 2
    np.testing.assert_array_equal(cops.predict(band, x, [0.3, 0.1])[1].lower, cops.predict(band, x).lower)


def test_the_ranked_rows_have_no_say(steep):
    band, x, y = steep
    ranked = np.asarray(band._ranked_in)[:140] == 0
    other = default_band(x, np.where(ranked, y[::-1], y), bounds=(0, np.inf))
    jax.tree.map(np.testing.assert_array_equal, other._trend, band._trend)
    np.testing.assert_array_equal(other.bandwidth, band.bandwidth)


def test_a_trend_survives_files_and_pickles(steep):
    band, x, _ = steep
    cops.save("band", band)
    for twin in (cops.load("band"), pickle.loads(pickle.dumps(band))):
        np.testing.assert_array_equal(cops.predict(twin, x).lower, cops.predict(band, x).lower)
    for version, own in ((4 if band._trend.scale else 3, band), (1, dataclasses.replace(band, _trend=None))):
        cops.save("band", own)
        assert json.loads(zipfile.ZipFile("band").read("manifest.json"))["version"] == version


@pytest.mark.parametrize("change", [{"coefficients": [1.0]}, {"unit": [0.0]}, {"knots": "none"}, {"degree": 3}])
def test_a_damaged_trend_is_refused(change):
    with zipfile.ZipFile(STORED / "trend/band.cops") as stored, zipfile.ZipFile("band", "w") as damaged:
        manifest = json.loads(stored.read("manifest.json"))
        damaged.writestr("manifest.json", json.dumps(manifest | {"trend": manifest["trend"] | change}))
        for name in stored.namelist()[1:]:
            damaged.writestr(name, stored.read(name))
    with pytest.raises(ValueError, match="damaged: its trend"):
        cops.load("band")


@pytest.mark.parametrize("sets", ["trend/sets.csv", "shown/band.csv"], ids=["version 3", "version 4"])
def test_the_stored_band_with_a_trend_gives_its_sets(sets):
    folder = (STORED / sets).parent
    assert main(["predict", str(folder / "band.cops"), str(folder / "new.csv"), "--out", "sets.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("sets.csv"), pd.read_csv(STORED / sets), rtol=1e-3)
