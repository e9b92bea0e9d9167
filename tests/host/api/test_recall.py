"""What a plain call keeps about a band changes no answer, and goes when the band does."""

import dataclasses
import gc
import pickle

import jax
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._host.api import predict

QUERIES = np.array([0.2, 0.7], "float32")


@pytest.fixture
def band(rng):
    return cops.fit(rng.random(200), rng.normal(size=200), cops.uniform_bins(0, 1, 2), 0.3)


def counting(monkeypatch, name):
    calls = []
    original = getattr(predict, name)
    monkeypatch.setattr(predict, name, lambda *given, **options: calls.append(1) or original(*given, **options))
    return calls


def test_each_question_is_solved_once_and_gets_its_own_answer(band, monkeypatch):
    solved = counting(monkeypatch, "bin_sets")
    questions = [(0.1, "exact"), (0.3, "exact"), (0.3, "sandwich")]
    first = [cops.predict(band, QUERIES, *question).length for question in questions]
    again = [cops.predict(band, QUERIES[::-1], *question).length[::-1] for question in questions]
    assert len(solved) == 3
    np.testing.assert_array_equal(first, again)
    assert (first[0] > first[2]).all()
    assert (first[2] > first[1]).all()
    np.testing.assert_allclose(jax.jit(lambda x: cops.predict(band, x, 0.3).length)(QUERIES), first[1], atol=0.006)


def test_rows_are_sorted_once_for_all_p_values(band, monkeypatch):
    sorts = counting(monkeypatch, "sorted_ranks")
    pairs = cops.p_values(band, QUERIES, [0.5, 0.5])
    np.testing.assert_array_equal(cops.p_value_grid(band, QUERIES, [0.5])[:, 0], pairs)
    assert len(sorts) == 1


def test_a_changed_copy_does_not_get_the_sets_of_the_original(band):
    cops.predict(band, QUERIES)
    narrower = dataclasses.replace(band, bounds=np.array([-0.5, 0.5], "float32"))
    assert cops.predict(narrower, QUERIES).length.tolist() == [1, 1]


def test_nothing_is_kept_in_a_pickle_or_beyond_the_band(rng):
    band = cops.fit(rng.random(200), rng.normal(size=200), cops.uniform_bins(0, 1, 2), 0.3)
    before = pickle.dumps(band)
    for alpha in np.linspace(0.1, 0.5, 40):
        cops.predict(band, QUERIES, alpha)
    assert pickle.dumps(band) == before
    assert len(predict._results[band]) == predict._MOST_RESULTS
    gc.collect()
    n_bands = len(predict._results)
    del band
    gc.collect()
    assert len(predict._results) == n_bands - 1
