import os

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # Test workers already fill the cores.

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
