"""Files and pickles of bands from `learned.fit`. `stored/learned.cops` is version 1 of the file, from `fitted`."""

import pickle

import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from cops_jax import learned
from cops_jax._cli.main import main
from cops_jax._host.files import open_archive, write_archive
from tests.support import STORED

X = pd.DataFrame({"dose": np.linspace(0, 1, 60)})
CURVES = learned.Curves([-1, 0, 2], np.tile([0, 1, 0], (60, 1)))
WEIGHTS = np.linspace(1, 2, 60)


def fitted():
    return learned.fit(
        CURVES, 0.9 * np.sin(np.arange(60)), X, cops.quantile_bins(X, 2), weights=WEIGHTS, bounds=(-1, 1)
    )


def test_a_band_comes_back_from_a_file_or_a_pickle(tmp_path):
    band = fitted()
    cops.save(tmp_path / "band", band)
    expected = learned.predict(band, CURVES, X, 0.3, weights=WEIGHTS)
    curves = pickle.loads(pickle.dumps(CURVES))
    for again in (cops.load(tmp_path / "band"), cops.load(STORED / "learned.cops"), pickle.loads(pickle.dumps(band))):
        assert (repr(again), again.columns) == ("LearnedBand(bins=2, rows=60, weighted=True)", ("dose",))
        np.testing.assert_allclose(learned.predict(again, curves, X, 0.3, weights=WEIGHTS).hull, expected.hull, 1e-5)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"score": np.full(60, np.nan, "float32")}, "outside"),
        ({"bin": np.full(60, 7, "int32")}, "does not exist"),
        ({"weight": np.ones(3, "float32")}, "one weight for each"),
        ({"bins": 3}, "does not suit"),
        ({"version": 3}, "Upgrade"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(changed, message, tmp_path):
    with open_archive(STORED / "learned.cops") as archive, (tmp_path / "band").open("wb") as file:
        arrays = {name: changed.get(name, archive[name]) for name in ("score", "bin", "weight", "bounds", "edges0")}
        write_archive(file, {name: changed.get(name, entry) for name, entry in archive.manifest.items()}, arrays)
    with pytest.raises(ValueError, match=message):
        cops.load(tmp_path / "band")


def test_the_command_line_says_that_it_lacks_the_density(capsys):
    assert main(["predict", str(STORED / "learned.cops"), __file__]) == 2
    assert "learned.predict" in capsys.readouterr().err
