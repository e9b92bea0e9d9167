import os

os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest

from tests.checks import precision


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with precision(request.param):
        yield request.param


@pytest.fixture
def rng():
    return np.random.default_rng(0)
