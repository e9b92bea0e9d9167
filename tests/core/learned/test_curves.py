"""Sets and p-values from a learned density, against the literal ranks and against the truth."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import cops_jax as cops
from cops_jax import diagnostics, learned
from cops_jax.learned import Curves
from cops_jax.simulation import MODELS, conditional_coverage, oracle
from tests.support import literal_curves as literal
from tests.support import reference
from tests.support.checks import inside, pieces

ROWS = 60
NODES = 20
ALPHA = 0.25
HALVES = [0.0]
LINE = [[-np.inf, np.inf]]


def rough(rng, rows):
    """Uneven nodes of their own, and values with zeros."""
    nodes = np.sort(rng.normal(size=(rows, NODES)) * 3)
    return nodes, rng.lognormal(0, 2, nodes.shape) * (rng.random(nodes.shape) < 0.9)


def steps(rng, rows):
    """Histograms with flat parts of equal height."""
    edges = np.repeat(np.arange(-5.0, 6), 2)[1:-1]
    return np.tile(edges, (rows, 1)), np.repeat(rng.integers(1, 6, (rows, NODES // 2)), 2, axis=1)


def overconfident(rng, rows):
    """Most rows lie far out in a tail."""
    nodes = np.tile(np.linspace(-8, 8, NODES), (rows, 1))
    return nodes, 1e30 * norm.pdf(nodes, rng.normal(size=(rows, 1)) / 4, 0.4)


def tiny(rng, rows):
    nodes, values = rough(rng, rows)
    return nodes, values * 1e-33


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("draw", [rough, steps, overconfident, tiny])
def test_ranks_and_sets_are_the_literal_ones(draw, weighted, dtype, rng):
    nodes, values = (part.astype(dtype) for part in draw(rng, ROWS + 2))
    x = np.append(rng.normal(size=ROWS), [-1, 1]).astype(dtype)
    y = (1.5 * rng.normal(size=ROWS)).round(1).astype(dtype)
    weights = rng.choice([0.25, 0.5, 3], ROWS + 2).astype(dtype)
    asked = {"weights": weights[ROWS:]} if weighted else {}
    curves = Curves(nodes, values)
    band = learned.fit(curves[:ROWS], y, x[:ROWS], cops.edge_bins(HALVES), weights=weights[:ROWS] if weighted else None)
    sets = learned.predict(band, curves[ROWS:], x[ROWS:], ALPHA, NODES, **asked)
    scores = np.array([literal.scores(nodes[row], values[row], y[[row]])[0] for row in range(ROWS)])
    for query, row in enumerate((ROWS, ROWS + 1)):
        ends = pieces(sets, query)
        assert np.isfinite(ends).all()
        beside = [np.nextafter(ends, np.array(side, dtype)).ravel() for side in (-np.inf, np.inf)]
        points = np.concatenate([*beside, nodes[row], np.linspace(-9, 9, 31), y])[:128].astype(dtype)
        points[np.abs(points) < np.finfo(dtype).tiny] = 0  # as XLA reads them
        in_bin = (x[:ROWS] >= 0) == query
        ranks = scores[in_bin], literal.scores(nodes[row], values[row], points)
        options = {"weights": weights[:ROWS][in_bin], "own": float(weights[row])} if weighted else {}
        eps = float(np.finfo(dtype).eps)
        least, most = (literal.p_values(*ranks, **options, slack=slack) for slack in (0, reference.SLACK[dtype]))
        repeated = [row] * len(points)
        own = {"weights": weights[repeated]} if weighted else {}
        found = np.asarray(learned.p_values(band, curves[repeated], points, x[repeated], **own))
        assert ((least * (1 - eps) <= found) & (found <= most + 100 * eps)).all()
        kept = inside(ends, points)
        assert kept[(least >= ALPHA) | (found >= ALPHA)].all()
        assert not inside(ends + reference.SLACK[dtype] * np.array([1, -1]), points)[most < ALPHA].any()


def true_curves(x, width=1.0):
    nodes = jnp.linspace(-12, 12, 256)
    return Curves(nodes, 7 * MODELS["paper"].density(x, jnp.tile(nodes / width, (len(x), 1))))


@pytest.mark.slow
def test_the_true_density_gives_the_oracle_at_every_x():
    truth = MODELS["paper"]
    x, y = truth.sample(jax.random.key(0), 8000)
    band = learned.fit(true_curves(x), y)
    new = jnp.linspace(-1.5, 1.5, 100)
    sets = learned.predict(band, true_curves(new))
    assert 0.97 < sets.length.mean() / oracle(truth, new).length.mean() < 1.03
    assert np.ptp(conditional_coverage(truth, sets, new)) < 0.005
    assert sets.count[::99].tolist() == [1, 2]

    sets = learned.predict(band, true_curves(x))
    np.testing.assert_array_equal(sets.contains(y + 0.3), learned.p_values(band, true_curves(x), y + 0.3) >= 0.1)


@pytest.mark.slow
def test_a_wrong_density_still_covers_in_each_bin_under_jit_and_vmap(rng):
    sizes = np.array([10, 19, 50])
    labels = np.repeat(np.arange(3), sizes)
    nodes = np.linspace(-30, 30, 13, dtype="float32")
    wrong = np.tile(norm.pdf(nodes, 2, 4).astype("float32"), (len(labels), 1))

    def once(y, new, key):
        band = learned.fit(Curves(nodes, wrong), y, labels, cops.label_bins(3))
        question = band, Curves(nodes, wrong[:3])
        return learned.predict(*question, jnp.arange(3)).contains(new), learned.p_values(
            *question, new, jnp.arange(3), key
        )

    runs = 4000
    y, new = (rng.exponential(1 + bins, (runs, len(bins))) for bins in (labels, np.arange(3)))
    covered, smoothed = jax.jit(jax.vmap(once))(y, new, jax.random.split(jax.random.key(0), runs))
    promised = 1 - np.array([1, 1, 5]) / (sizes + 1)
    assert (np.abs(np.mean(np.asarray(covered), axis=0) - promised) < 4 * np.sqrt(0.09 / runs)).all()
    assert diagnostics.uniformity(np.asarray(smoothed)).p_value > 1e-4


def tents(rows):
    return np.tile(np.array([-1, 0, 1], "float32"), (rows, 1)), np.tile(np.array([0, 1, 0], "float32"), (rows, 1))


Y = np.linspace(-0.9, 0.9, 19, dtype="float32")


@jax.jit
def under_jit(nodes, values, new_nodes, new_values):
    band = learned.fit(Curves(nodes, values), Y)
    new = Curves(new_nodes, new_values)
    return band.invalid, learned.predict(band, new), learned.p_values(band, new, Y)


@pytest.mark.parametrize(
    ("part", "entries", "cause"),
    [
        (1, [0, 1, -1e-3], "negative"),
        (1, [0, np.nan, 0], "NaN or infinite"),
        (1, [0, np.inf, 0], "NaN or infinite"),
        (1, [0, 0, 0], "all zero"),
        (0, [1, 1, 1], "no width"),
        (0, [-1, 2, 1], "out of order"),
        (0, [-np.inf, 0, 1], "not finite"),
        (0, [-1, np.nan, 1], "not finite"),
    ],
)
def test_a_faulty_curve_is_an_error_or_under_jit_the_whole_line(part, entries, cause):
    bad = tents(19)
    bad[part][4] = entries
    band = learned.fit(Curves(*tents(19)), Y)
    for call in (
        lambda: learned.fit(Curves(*bad), Y),
        lambda: learned.predict(band, Curves(*bad)),
        lambda: learned.p_values(band, Curves(*bad), Y),
    ):
        with pytest.raises(ValueError, match=f"row 4, .*{cause}"):
            call()
    assert learned.fit(Curves(*bad), Y, mask=np.arange(19) != 4).counts.tolist() == [18]

    invalid, sets, p = under_jit(*bad, *tents(19))
    assert invalid
    assert np.isinf(sets.length).all()
    assert (p == 1).all()
    invalid, sets, p = under_jit(*tents(19), *bad)
    assert not invalid
    assert np.flatnonzero(np.isinf(sets.length)).tolist() == [4]
    assert p[4] == 1


def test_bounds_alphas_labels_and_the_scale_of_a_curve():
    nodes, values = tents(19)
    labels = ["b"] * 3 + ["a"] * 16
    band = learned.fit(Curves(nodes, values * np.logspace(-300, 300, 19)[:, None]), Y, labels, bounds=(None, 0.9))
    with pytest.warns(cops.SmallBinWarning, match=r"label b\) has 3") as caught:
        sets = learned.predict(band, Curves(nodes, values)[:2], ["a", "b"], [0.1, 0.5])
    assert caught[0].filename == __file__
    np.testing.assert_allclose(sets.hull[:, 0], [[-0.9, 0.9], [-0.4, 0.4]], atol=1e-5)
    np.testing.assert_allclose(sets.hull[0, 1], [-np.inf, 0.9], atol=1e-5)
    assert learned.p_values(band, Curves(nodes, values)[:2], [0.95, -5], ["a", "a"]).tolist() == [0, np.float32(1 / 17)]
    with pytest.raises(ValueError, match="Pass x"):
        learned.predict(band, Curves(nodes, values))
    with pytest.raises(ValueError, match="one curve for each row"):
        learned.fit(Curves(nodes[0], values[0]), Y)
    with pytest.raises(TypeError, match=r"learned\.predict"):
        cops.predict(band, ["a"])


@pytest.mark.filterwarnings("ignore:.*where their curve is 0")
def test_rows_beyond_their_nodes_give_the_whole_line():
    band = learned.fit(Curves(*tents(19)), 2 * Y)
    assert pieces(learned.predict(band, Curves(*tents(1)))).tolist() == LINE


def test_the_narrowest_gaps_are_closed_first():
    comb = Curves([0, 1, 2, 3, 4, 8, 9, 10], [[0, 1, 0, 1, 0, 0, 1, 0]] * 19)
    band = learned.fit(comb, np.full(19, 0.5))
    sets = learned.predict(band, comb[0], max_intervals=2)
    np.testing.assert_allclose(pieces(sets), [[0.5, 3.5], [8.5, 9.5]], atol=1e-4)
    assert sets.merged.all()


@pytest.mark.filterwarnings("ignore:.*where their curve is 0")
def test_a_wide_and_nearly_empty_tail_scores_low():
    curves = Curves(np.array([0, 1, 2, 1e4], "float32"), np.tile(np.array([0, 1, 1e-36, 0], "float32"), (19, 1)))
    band = learned.fit(curves, np.full(19, 5000, "float32"))
    assert learned.predict(band, curves[0]).contains(5000).all()


def test_too_many_rows_beyond_their_nodes_give_the_whole_line_and_a_warning():
    tents = Curves([-1, 0, 1], np.tile([0, 1, 0], (19, 1)))
    band = learned.fit(tents, np.append(np.linspace(-0.9, 0.9, 16), [5, 5, 5]))
    with pytest.warns(UserWarning, match="3 of the 19 fitted rows of bin 0"):
        assert pieces(learned.predict(band, tents, alpha=0.2)).tolist() == LINE
    assert np.isfinite(learned.predict(band, tents, alpha=0.25).length).all()
