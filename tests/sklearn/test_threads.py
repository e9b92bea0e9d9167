"""The estimator changes no global state, and works in any thread."""

import pickle
import subprocess
import sys
import threading
import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import threadpoolctl
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import GammaRegressor, LinearRegression

from cops_jax._host import threads
from cops_jax._host.threads import map_in_threads
from cops_jax.sklearn import COPSRegressor, ShiftEstimator
from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest, GammaLine

pytestmark = pytest.mark.usefixtures("small_learners")


@pytest.fixture
def sample(rng):
    days = pd.Series(np.datetime64("2024-01-01", "us") + rng.integers(300, size=250) * np.timedelta64(1, "D"))
    x = pd.DataFrame({"dose": rng.random(250), "site": rng.choice(["north", "south"], 250), "sold": days})
    return x.assign(written=days.dt.strftime("%d/%m/%Y")), 4 * x["dose"].to_numpy() + rng.normal(size=250)


def use_everything(x, y):
    for estimator, options in (
        (None, {}),
        (LinearRegression(), {"sample_weight": x["dose"], "subjects": np.arange(250)}),
    ):
        model = COPSRegressor(estimator, group_by="site").fit(x, y, **options)
        model.predict_set(x)
        model.predict_cdf(x, y)
        model.p_values(x, y)
    ShiftEstimator().fit(x, x[:50]).predict(x)


@pytest.mark.slow
def test_filters_are_swapped_only_by_other_libraries_and_in_turn(sample, monkeypatch):
    """A swap out of turn could race with another thread's. Large forests and the binning use all cores here."""
    monkeypatch.setattr("cops_jax.sklearn._learning.forests_and_lines._LARGE", 100)
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    use_everything(*sample)  # Imports may swap them too.
    enter = warnings.catch_warnings.__enter__
    in_turn = []
    others = set()

    def watched(self):
        caller = sys._getframe(1).f_globals["__name__"]
        if threads.in_turn.__self__.holder == threading.get_ident() and not caller.startswith("cops_jax"):
            in_turn.append(caller)
        else:
            others.add("".join(traceback.format_stack(limit=8)))
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    numpys_state = np.random.get_state()  # noqa: NPY002
    with threadpoolctl.threadpool_limits(2, "openmp"):
        use_everything(*sample)
    assert in_turn
    assert not others, others.pop()
    np.testing.assert_equal(np.random.get_state(), numpys_state)  # noqa: NPY002


def test_no_random_state_means_numpys_global_generator(sample, monkeypatch):
    def split():
        monkeypatch.setattr(np.random.mtrand, "_rand", np.random.RandomState(5))
        return COPSRegressor(LinearRegression(), random_state=None).fit(x[["dose"]], y).ranked_

    x, y = sample
    np.testing.assert_array_equal(split(), split())


@pytest.mark.slow
def test_four_threads_leave_the_filters_intact(sample):
    x, y = sample
    expected = COPSRegressor(LinearRegression(), group_by="site").fit(x, y).predict_interval(x)

    def work(_):
        model = COPSRegressor(LinearRegression(), group_by="site").fit(x, y)
        return [model.predict_interval(x) for _ in range(15)]

    filters = warnings.filters
    entries = list(filters)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(work, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters is filters
    assert filters == entries
    assert (np.array(found) == expected).all()


def test_a_turn_that_waits_for_another_thread_passes_on(monkeypatch):
    monkeypatch.setattr(threads, "_LONGEST_TURN", 0.05)
    with threads.in_turn(), ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads.in_turn()(abs), -1).result(timeout=30) == 1


def test_an_error_in_a_thread_comes_through(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS")
    assert map_in_threads(abs, range(-5, 0)) == [5, 4, 3, 2, 1]
    with pytest.raises(ZeroDivisionError):
        map_in_threads(lambda value: 1 / value, range(-5, 5))


@pytest.mark.parametrize("rows", [200, 3000])
def test_our_learners_agree_with_scikit_learns(rows, rng):
    x = rng.normal(size=(rows, 3))
    y = np.round(64 * np.exp(x[:, 0] / 2) * rng.standard_exponential(rows) + 1) / 64
    forest = Forest.learn(Examples(x, y), seed=3, leaf=5)
    theirs = ExtraTreesRegressor(len(forest.trees.values), min_samples_leaf=5, random_state=3).fit(x, y)
    np.testing.assert_array_equal(forest.predict(x), theirs.predict(x))
    assert len(pickle.dumps(forest)) < len(pickle.dumps(theirs)) / 6
    theirs = GammaRegressor(alpha=0.05).fit(x, y)
    np.testing.assert_allclose(GammaLine.learn(x, y, 0.05).predict(x), theirs.predict(x), rtol=1e-9)


OUTLIVING = """
import multiprocessing, threading, numpy as np
from cops_jax._host.progress import progress_bar
from cops_jax.sklearn import COPSRegressor
from cops_jax.sklearn._learning import forests_and_lines

def work():
    threading.main_thread().join()
    x = np.random.default_rng(0).normal(size=(100, 4))
    y = x[:, 0] + x[:, 1] ** 2
    print(np.isfinite(COPSRegressor().fit(x, y).predict_interval(x)).all())

progress_bar("work", 1, show=True).close()
print(multiprocessing.get_start_method(allow_none=True), threading.active_count())
forests_and_lines._LARGE = 10
threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_a_bar_leaves_no_trace_and_a_thread_that_outlives_the_main_one_can_fit():
    done = subprocess.run([sys.executable, "-c", OUTLIVING], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["None", "1", "True"], done.stderr
