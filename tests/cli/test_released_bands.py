"""Band files of the second release still give the sets that its `predict` wrote.

Its `fit --save` wrote the bands over numbers and dates. It cannot save labels, so that band is from `cops.save`.
"""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

from cops_jax._cli.main import main
from tests.support import ROOT

STORED = ROOT / "tests/stored/release2/cli"


@pytest.mark.parametrize("name", ["numbers", "dates", "labels"])
def test_predict_writes_the_same_sets(name, tmp_path):
    band = STORED / f"{name}.cops"
    table = STORED / f"{name}.csv"
    assert main(["predict", str(band), str(table), "--out", str(tmp_path / "sets.csv")]) == 0
    expected = pl.read_csv(STORED / f"{name}_sets.csv")
    assert_frame_equal(pl.read_csv(tmp_path / "sets.csv"), expected)
