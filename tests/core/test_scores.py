"""Ranks of any score against the rank rule, and `delta` against the Beta law."""

import bisect
import pickle
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import cops_jax as cops
from cops_jax import Sets, learned, scores
from cops_jax._core.ranks import confident_rank
from tests.support import reference
from tests.support.checks import plan_changed

THIRDS = cops.label_bins(3)
EACH = np.arange(3)


def literal_p(ranked, weights, own, candidate):
    return (own + weights[ranked >= candidate].sum()) / (own + weights.sum())


def literal_threshold(ranked, weights, own, alpha):
    """The largest score whose p-value reaches alpha, in whole numbers."""
    enough = Fraction(str(alpha)) * int(own + weights.sum())
    return max(s for s in [*ranked, np.inf] if int(own + weights[ranked >= s].sum()) >= enough)


@pytest.fixture
def rows(rng, dtype):
    """Scores with ties and infinities, for 2 by 2 entries. Masked rows hold NaN."""
    s = rng.normal(size=(120, 2, 2)).round(1).astype(dtype)
    s[:2] = [[np.inf, -np.inf], [0.0, -0.0]]
    mask = np.arange(120) % 10 != 9
    s[~mask] = np.nan
    return s, rng.integers(3, size=120), mask


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("way", ["sorted", "counted", "weighted"])
def test_thresholds_and_p_values_are_the_literal_ones(way, rows, dtype, rng):
    s, x, mask = rows
    is_weighted = way == "weighted"
    weights = 2 ** rng.integers(3, size=120) if is_weighted else np.ones(120, int)
    own = np.array([1, 2, 1]) if is_weighted else np.ones(3, int)
    asked = {"weights": own} if is_weighted else {}
    alphas = [0.1, 0.25]
    with plan_changed(**{"sorted_rows": 8} if way == "counted" else {}):
        ranks = scores.fit(s, x, THIRDS, mask=mask, weights=weights if is_weighted else None)
        found = scores.threshold(ranks, EACH, alphas, **asked)
        p = scores.p_values(ranks, s[2:5], EACH, **asked)
    assert (found.shape, found.dtype, p.shape) == ((2, 3, 2, 2), dtype, (3, 2, 2))
    for bin, *entry in np.ndindex(3, 2, 2):
        ranked = s[mask & (x == bin), *entry], weights[mask & (x == bin)], own[bin]
        assert np.asarray(found)[:, bin, *entry].tolist() == [literal_threshold(*ranked, alpha) for alpha in alphas]
        assert np.asarray(p)[bin, *entry] == pytest.approx(literal_p(*ranked, s[2 + bin, *entry]), rel=1e-5)


def test_scores_in_float64_are_rounded_up_so_that_ties_stay_members():
    s = np.arange(1, 20) / 10
    ranks = scores.fit(s)
    found = np.asarray(scores.threshold(ranks, alpha=np.arange(2, 20) / 20), np.float64)[:, 0]
    assert ((found >= s[::-1][:18]) & (found < s[::-1][:18] + 1e-6)).all()
    np.testing.assert_allclose(scores.p_values(ranks, s), np.arange(20, 1, -1) / 20)
    with pytest.raises(ValueError, match="float32 would move s"):
        scores.fit(1e9 + s)


def test_small_bins_and_unknown_labels_get_an_infinite_threshold():
    ranks = scores.fit(np.arange(25.0), ["a"] * 20 + ["b"] * 5)
    with pytest.warns(cops.SmallBinWarning) as caught:
        found = scores.threshold(ranks, ["a", "b", "c"])
    assert found.tolist() == [18, np.inf, np.inf]
    assert [warning.filename for warning in caught] == [__file__] * 2
    with pytest.warns(cops.SmallBinWarning, match="too few rows for any bound"):
        assert scores.threshold(ranks, ["a"], delta=0.05).tolist() == [np.inf]


def test_bad_input_is_an_error_or_under_jit_the_safe_answer(rng):
    s = rng.normal(size=(40, 2)).astype("float32")
    ranks = scores.fit(s)
    bad = s.copy()
    bad[7, 1] = np.nan
    weighted = scores.fit(s, weights=np.ones(40))
    for call, error, message in [
        (lambda: scores.fit(bad), ValueError, "s is nan at row 7"),
        (lambda: scores.p_values(ranks, bad), ValueError, "s is nan at row 7"),
        (lambda: scores.fit(s[:0]), ValueError, "shape"),
        (lambda: scores.fit(s, np.zeros(39)), ValueError, "for each row"),
        (lambda: scores.fit(s, partition=THIRDS), ValueError, "Pass x"),
        (lambda: scores.p_values(ranks, s[:, 0]), ValueError, r"each ranked row had \(2,\)"),
        (lambda: scores.threshold(ranks, delta=5), ValueError, "delta must be"),
        (lambda: scores.threshold(weighted, delta=0.1, weights=[1]), ValueError, "no weights"),
        (lambda: scores.threshold(weighted), ValueError, "its own"),
        (lambda: cops.predict(ranks, [0.0]), TypeError, "scores.threshold"),
        (lambda: scores.threshold(s), TypeError, "scores.fit"),
    ]:
        with pytest.raises(error, match=message):
            call()

    @jax.jit
    def answers(s, new, delta):
        ranks = scores.fit(s)
        return ranks.invalid, scores.threshold(ranks, delta=delta), scores.p_values(ranks, new)

    invalid, threshold, p = answers(bad, s[6:8], 0.3)
    assert invalid
    assert (threshold == np.inf).all()
    assert (p == 1).all()
    invalid, threshold, p = answers(s, bad[6:8], 1.5)
    assert not invalid
    assert (threshold == np.inf).all()
    np.testing.assert_allclose(p, np.where(np.isnan(bad[6:8]), 1, (1 + (s >= s[6:8, None]).sum(axis=1)) / 41))


def largest_rank(alpha, chance, m):
    ranks = range(1, reference.rank(alpha, m) + 1)
    return bisect.bisect_right(ranks, chance, key=lambda k: stats.beta.cdf(1 - alpha, m + 1 - k, k))


def exact_ranks(alpha, delta, counts):
    """Delta is shared among the fewest bins that leave no more than that many bounded."""
    for shares in range(1, len(counts) + 1):
        chance = 1 - (1 - delta) ** (1 / shares)
        k = [largest_rank(alpha, chance, int(m)) for m in counts]
        if np.count_nonzero(k) <= shares:
            break
    return np.array(k)


@pytest.mark.slow_in_float64
def test_the_rank_for_delta_is_the_largest_that_the_beta_law_allows(dtype, rng):
    ranks = jax.jit(confident_rank, static_argnums=3)
    for _ in range(60):
        counts = (rng.choice([60, 1000, 200_000]) * rng.random(6) ** 3).astype("int32")
        alpha = rng.choice([0.01, 0.05, 0.1, 0.5, 0.9])
        delta = rng.choice([1e-9, 0.01, 0.1, 0.6])
        found = np.asarray(ranks(np.array(alpha, dtype), np.array(delta, dtype), counts, 200_000))
        expected = exact_ranks(alpha, delta, counts)
        assert (found <= expected).all()
        assert (found >= expected - (dtype == "float32") * (counts > 300)).all()


def test_with_delta_every_bin_covers_in_that_share_of_samples():
    """Uniform scores make a threshold its own coverage."""

    def worst_bins(key):
        ranks = scores.fit(jax.random.uniform(key, (900,)), jnp.arange(900) % 3, THIRDS)
        return scores.threshold(ranks, EACH).mean(), scores.threshold(ranks, EACH, delta=0.2).min()

    mean, worst = map(np.asarray, jax.jit(jax.vmap(worst_bins))(jax.random.split(jax.random.key(0), 2000)))
    assert mean.mean() == pytest.approx(1 - 30 / 301, abs=4 * mean.std() / np.sqrt(2000))
    k = exact_ranks(0.1, 0.2, [300] * 3)[0]
    chance = 1 - stats.beta.sf(0.9, 301 - k, k) ** 3
    assert 0.1 < chance <= 0.2
    assert (worst < 0.9).mean() == pytest.approx(chance, abs=4 * np.sqrt(chance / 2000))


@pytest.mark.slow
def test_smoothed_p_values_of_tied_scores_are_uniform():
    def p(key):
        first, second = jax.random.split(key)
        s = jax.random.poisson(first, 2.0, (11,))
        return scores.p_values(scores.fit(s[1:]), s[0], key=second)[0]

    assert stats.kstest(jax.jit(jax.vmap(p))(jax.random.split(jax.random.key(0), 2000)), "uniform").pvalue > 1e-3


def test_ranks_are_saved_and_pickled(rows, tmp_path):
    s, x, mask = rows
    towns = np.array(["Bern", "Graz", "Linz"])
    ranks = scores.fit(s, towns[x], mask=mask)
    cops.save(tmp_path / "ranks", ranks)
    for twin in (cops.load(tmp_path / "ranks"), pickle.loads(pickle.dumps(ranks))):
        assert repr(twin) == "Ranks(bins=3, rows=108, shape=(2, 2))"
        np.testing.assert_array_equal(scores.threshold(twin, towns), scores.threshold(ranks, towns), strict=True)


def test_a_learned_band_is_the_ranks_of_its_densitys_scores(rng):
    tents = learned.Curves([-4, 0, 4], np.tile([0, 1, 0], (90, 1)))
    y = rng.normal(size=90).astype("float32")
    x = np.arange(90) % 3
    batches = [tents[part].score(y[part]) for part in (slice(50), slice(50, 90))]
    threshold = scores.threshold(scores.fit(np.concatenate(batches), x, THIRDS), EACH, 0.2, 0.3)
    expected = learned.predict(learned.fit(tents, y, x, THIRDS), tents[:3], EACH, 0.2, delta=0.3)
    assert np.isfinite(expected.length).all()
    jax.tree.map(np.testing.assert_array_equal, tents[:3].sets(threshold), expected)


def test_intervals_between_ends():
    sets = Sets.between([0, 2, 1, -np.inf, np.inf], [1, 1, 1, 0, np.inf])
    assert sets.count.tolist() == [1, 0, 1, 1, 0]
    assert sets.length.tolist() == [1, 0, 0, np.inf, 0]
    assert Sets.between(-np.inf, jnp.ones((4, 3))).contains(np.arange(3.0)).tolist() == [[True, True, False]] * 4
    assert jax.jit(Sets.between)(jnp.array([np.nan, 0]), 1.0).length.tolist() == [np.inf, 1]
    with pytest.raises(ValueError, match="upper is NaN at row 1"):
        Sets.between(0, [1, np.nan])
    with pytest.raises(ValueError, match="same shape"):
        Sets.between([0, 0], [1, 1, 1])


def test_a_frame_of_scores_is_matched_by_its_names(tmp_path):
    frame = pd.DataFrame({"heat": np.arange(19.0), "noise": np.inf})
    cops.save(tmp_path / "ranks", scores.fit(frame))
    ranks = pickle.loads(pickle.dumps(cops.load(tmp_path / "ranks")))
    np.testing.assert_allclose(scores.p_values(ranks, frame[["noise", "heat"]][-1:]), [[0.1, 1]])
    with pytest.warns(cops.SmallBinWarning, match="too few rows"):
        assert np.isinf(scores.threshold(ranks, delta=1e-60)).all()
