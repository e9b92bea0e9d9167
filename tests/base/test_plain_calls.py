"""What a call outside jit compiles, moves and says."""

import dataclasses
import logging
import time

import jax
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._base import plan as plans
from cops_jax._base import programs, transfers
from cops_jax._base.inputs import arrays
from cops_jax._host.api import fit as fit_module
from cops_jax._host.api import notices
from tests.support.checks import compiles

BINS = cops.uniform_bins(0, 1, 2)


def test_code_that_is_called_often_is_compiled_once_more():
    programs.program(lambda a: 3 * a)(np.float32(1))  # A first program also finds out which options XLA lacks.
    double = programs.program(lambda a: 2 * a)
    double(np.float32(1))
    for calls, expected in [(127, 0), (1, 1), (200, 0)]:
        with compiles() as compiled:
            assert all(np.asarray(double(np.float32(1))) == 2 for _ in range(calls))
        assert len(compiled) == expected


def test_nearby_sizes_share_compiled_code_and_keep_their_shapes(rng, one_level):
    def answer(rows, queries):
        x = jax.device_put(rng.random((2, rows), "float32").T[:, :1])
        y = rng.normal(size=rows)
        band = cops.fit(x, y, cops.quantile_bins(x, 2), 0.3)
        new = rng.random(queries)
        sets = cops.predict(band, new, [0.1, 0.2])
        assert sets.lower.shape == (2, queries, 8)
        assert sets.length.shape == sets.contains(new).shape == (2, queries)
        assert cops.p_values(band, new, new).shape == band.partition.assign(new).shape == (queries,)
        assert np.sum(band.counts.tolist()) == rows

    with compiles() as first:
        answer(900, 100)
    with compiles() as later:
        answer(913, 7), answer(940, 250), answer(990, 3000)
    assert first
    assert not later


def test_a_plain_band_and_a_traced_one_are_the_same_kind_of_tree():
    x = np.linspace(0, 1, 200, dtype="float32")
    both = jax.eval_shape(lambda x: cops.fit(x, x, BINS, 0.2), x), cops.fit(x, x, BINS, 0.2)
    assert jax.tree.all(jax.tree.map(lambda a, b: (a.shape, a.dtype) == (b.shape, b.dtype), *both))


@pytest.mark.slow
def test_device_arrays_of_nearby_sizes_share_compiled_code(plan, rng, one_level):
    def answer(rows, queries):
        x, y = jax.device_put(list(rng.random((2, rows), "float32")))
        new = jax.device_put(rng.random(queries, "float32"))
        with jax.transfer_guard("disallow"):
            band = cops.fit(x, y, BINS, 0.2)
            sets = cops.predict(band, new)
            found = sets.lower, sets.contains(new), sets.length, cops.p_values(band, new, new), BINS.assign(new)
        assert all(isinstance(array, jax.Array) and len(array) == queries for array in found)

    answer(200, 4)
    with compiles() as later:
        answer(210, 5), answer(220, 6), answer(230, 3000)
    assert not later


@pytest.mark.slow
def test_large_arrays_on_a_device_stay_there_and_are_still_checked(rng, monkeypatch):
    monkeypatch.setenv("COPS_JAX_PLAN", "accelerator")
    monkeypatch.setitem(plans.PLANS, "accelerator", dataclasses.replace(plans.PLANS["accelerator"], copied=2))
    x, y = rng.random((2, 200), "float32")
    expected = np.asarray(cops.predict(cops.fit(x, y, BINS, 0.2, bounds=(0, 1)), x).contains(y))
    x, y, spoilt = jax.device_put((x, y, np.where(np.arange(200) == 7, np.float32("nan"), y)))
    fetched = []

    def counting(fetch):
        def counted(tree):
            fetched.extend(leaf.size for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
            return fetch(tree)

        return counted

    monkeypatch.setattr(jax, "device_get", counting(jax.device_get))
    for module in (transfers, arrays):
        monkeypatch.setattr(module, "to_numpy", counting(module.to_numpy))
    with jax.transfer_guard("disallow"):
        sets = cops.predict(cops.fit(x, y, BINS, 0.2, bounds=(0, 1)), x)
        found = sets.contains(y), sets.length, sets.hull, sets.count
        assert max(fetched) <= 2
        with pytest.raises(ValueError, match="y is nan at row 7"):
            cops.fit(x, spoilt, BINS, 0.2)
        with pytest.raises(ValueError, match="outside bounds"):
            cops.fit(x, y, BINS, 0.2, bounds=(0.5, 1))
        with pytest.raises(ValueError, match="labels are the integers 0 to 1"):
            cops.fit(x, y, cops.label_bins(2), 0.2)
    np.testing.assert_array_equal(found[0], expected)


def test_a_compiler_option_that_xla_lacks_is_left_out(monkeypatch):
    def options(*_):
        return {name: True for name in ["xla_no_such_option"] if name not in programs._unknown_options}

    monkeypatch.setattr(programs, "_unknown_options", set())
    monkeypatch.setattr(programs, "_compiler_options", options)
    assert programs.program(lambda a: a + 1)(np.float32(1)) == 2
    assert programs._unknown_options == {"xla_no_such_option"}


def test_constant_data_inside_a_users_jit():
    assert jax.jit(lambda: BINS.assign(np.array([0.2, 0.7])))().tolist() == [0, 1]


def test_a_gpu_gets_the_plan_that_is_counted(monkeypatch):
    monkeypatch.setenv("COPS_JAX_PLAN", "accelerator")
    counted = plans.current_plan()
    monkeypatch.setenv("COPS_JAX_PLAN", "tpu")
    with pytest.raises(ValueError, match="'cpu' or 'accelerator'"):
        BINS.assign([0.2])
    monkeypatch.delenv("COPS_JAX_PLAN")
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert plans.current_plan() is counted
    with jax.default_device(jax.devices("cpu")[0]):
        assert plans.current_plan() is not counted


def test_the_plan_and_the_compiler_options_follow_committed_data(monkeypatch):
    monkeypatch.delenv("COPS_JAX_PLAN", raising=False)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    seen = []
    options = programs._compiler_options
    monkeypatch.setattr(programs, "_compiler_options", lambda *given: seen.append(options(*given)) or seen[-1])
    tile = programs.program(lambda a: a + plans.current_plan().rows)
    in_stages = programs.staged(lambda a: (tile(a), plans.current_plan().rows))
    on_cpu = jax.device_put(np.int32(0), jax.devices("cpu")[0])

    assert tile(np.int32(0)) == plans.PLANS["accelerator"].rows
    assert tile(on_cpu) == plans.PLANS["cpu"].rows
    assert in_stages(on_cpu) == (plans.PLANS["cpu"].rows,) * 2
    assert [bool(chosen) for chosen in seen] == [False, True, True]


def test_a_long_wait_says_what_it_is_for(monkeypatch, caplog):
    def until_logged(*_, **__):
        while not caplog.messages and time.monotonic() < deadline:
            time.sleep(0.01)
        raise InterruptedError

    deadline = time.monotonic() + 30
    monkeypatch.setattr(notices, "_PATIENCE", 0)
    monkeypatch.setattr(fit_module, "fit_rows", until_logged)
    with caplog.at_level(logging.WARNING, "cops_jax"), pytest.raises(InterruptedError):
        cops.fit(np.zeros(1200), np.zeros(1200))
    assert "fitting 1,200 rows" in caplog.text


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("options", [{"score": "joint"}, {"score": "conditional"}, {"kernel": "epanechnikov"}])
def test_a_quadratic_call_on_a_million_rows_warns_before_it_starts(options):
    x = np.zeros((10**6, 2), "float32")
    y = x[:, 0]
    with pytest.raises(UserWarning, match=r"1e\+12 pairs.*linear"):
        cops.fit(x, y, **options)
    with pytest.raises(UserWarning, match="pairs"):
        cops.tune(jax.random.key(0), x, y, **options)
