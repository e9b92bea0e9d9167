import gc
import os
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("OMP_NUM_THREADS", "1")  # Test workers already fill the cores.
# The library must run under JAX's strictest rules, so all its tests do.
os.environ.setdefault("JAX_NUMPY_RANK_PROMOTION", "raise")
os.environ.setdefault("JAX_NUMPY_DTYPE_PROMOTION", "strict")
# Half of the tests' time is compiling. These flags do for a jit what the library does for its own plain calls.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=1"
    + " --xla_cpu_use_fusion_emitters=false" * (tuple(map(int, version("jaxlib").split(".")[:2])) < (0, 11)),
)

import jax
import numpy as np
import pytest

from cops_jax._base import programs
from cops_jax._cli.process import remove_damaged
from tests.support.checks import precision


def pytest_configure(config):
    """Workers, test targets and later runs share their compiled programs. `--cache-clear` starts afresh."""
    if hasattr(config, "cache"):
        folder = config.cache.mkdir("jax")
        if not hasattr(config, "workerinput"):
            remove_damaged(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    # Tracing makes so many objects that looking for cycles among them would take a twentieth of the time.
    gc.freeze()
    gc.set_threshold(50_000, 20, 100)
    for item in items:
        if item.get_closest_marker("slow_in_float64") and item.callspec.params["dtype"] == "float64":
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True, scope="session")
def own_cache_folder(tmp_path_factory):
    """The command line keeps compiled code, and must not fill the real folder."""
    os.environ["XDG_CACHE_HOME"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture(autouse=True, scope="module")
def room_for_compiled_code():
    """Each compiled kernel takes some of the 65,530 memory maps that Linux allows, and XLA aborts with none left."""
    maps = Path("/proc/self/maps")
    if maps.exists() and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    with precision(request.param):
        yield request.param


@pytest.fixture(params=["cpu", "accelerator"])
def plan(request, monkeypatch):
    monkeypatch.setenv("COPS_JAX_PLAN", request.param)
    return request.param


@pytest.fixture
def one_level(monkeypatch):
    """For counting compiles, whatever earlier tests have called."""
    monkeypatch.setattr(programs, "_CALLS_AT_LEVEL_0", float("inf"))


@pytest.fixture
def small_learners(monkeypatch):
    """The guarantee does not depend on how good the estimator's learners are, and small ones are quick."""
    monkeypatch.setattr("cops_jax.sklearn._learning.forests_and_lines._TREES", 15)
    monkeypatch.setattr("cops_jax.sklearn._learning.learner._FEWEST_ROWS", float("inf"))
    monkeypatch.setattr("cops_jax.sklearn._density.stack._FEWEST_ROWS", float("inf"))


@pytest.fixture
def rng():
    return np.random.default_rng(0)
