"""Sets that users build by hand, and arithmetic on them."""

import operator

import jax
import numpy as np
import pandas as pd
import pytest

import cops_jax as cops
from cops_jax import diagnostics

INF = np.inf


@pytest.mark.parametrize("kind", [list, np.array, jax.numpy.array, pd.Series])
def test_one_dimensional_ends_are_one_interval_each(kind):
    sets = cops.Sets(kind([0, 2, 4]), kind([1, 3, 5]), kind([False] * 3))
    assert sets.contains(0.5).tolist() == [True, False, False]
    assert diagnostics.summary(sets, [0.5] * 3)[:2] == (1 / 3, 1)
    assert sets[1].hull.tolist() == [2, 3]


@pytest.mark.parametrize("build", [cops.Sets, jax.jit(cops.Sets)])
def test_disordered_overlapping_and_reversed_intervals_are_measured_as_their_union(build):
    lower = np.array([[4, 0, 1], [INF, 5, 0], [3, INF, INF], [-INF, 0, 9], [np.nan, 1, 2]])
    upper = np.array([[5, 3, 2], [-INF, 6, 5], [1, -INF, -INF], [-1, INF, 10], [np.nan, 1, 2]])
    before = lower.copy()
    sets = build(lower, upper, False)
    assert sets.length.tolist() == [4, 6, 0, INF, 0]
    assert sets.count.tolist() == [2, 1, 0, 2, 2]
    assert sets.hull.tolist() == [[0, 5], [0, 6], [INF, -INF], [-INF, INF], [1, 2]]
    assert sets.merged.shape == (5,)
    np.testing.assert_array_equal(lower, before)


def test_shapes_that_disagree_are_refused():
    with pytest.raises(ValueError, match=r"upper \(2,\).*For q sets"):
        cops.Sets(np.zeros(3), np.ones(2), np.zeros(3, bool))
    with pytest.raises(ValueError, match=r"merged \(2,\)"):
        cops.Sets(np.zeros((3, 2)), np.ones((3, 2)), np.zeros(2, bool))


def test_sets_still_serve_as_a_tree_of_axes():
    sets = cops.Sets(np.zeros((3, 1)), np.arange(3.0)[:, None], np.zeros(3, bool))
    assert jax.vmap(lambda one: one.length, (cops.Sets(0, 0, 0),))(sets).tolist() == [0, 1, 2]


LOWER = np.array([[0.1, 4], [-INF, INF], [INF, INF]])
UPPER = np.array([[1, 5.3], [3, -INF], [-INF, -INF]])


def example(kind=np.asarray):
    return cops.Sets(kind(LOWER.astype("float32")), kind(UPPER.astype("float32")), kind(np.array([True, False, False])))


def assert_rounded_outward(sets, lower, upper):
    found = np.asarray(sets.lower, float)
    real = np.asarray(lower) <= np.asarray(upper)
    np.testing.assert_allclose((found, sets.upper), (lower, upper), rtol=3e-6, atol=1e-6)
    assert (found <= lower)[real].all()
    assert (np.asarray(sets.upper, float) >= upper)[real].all()
    assert sets.merged.tolist() == [True, False, False]


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["plain", "jit"])
@pytest.mark.parametrize("other", [np.asarray, jax.numpy.asarray])
@pytest.mark.parametrize("kind", [np.asarray, jax.numpy.asarray])
def test_sets_scale_and_shift_from_either_side(kind, other, run):
    scale = np.array([-0.3, 2, 1], "float32")
    centre = np.array([7.1, -1, 0], "float32")
    lower, upper = (ends.astype("float32").astype(float) for ends in (LOWER, UPPER))
    lower[0], upper[0] = upper[0, ::-1].copy(), lower[0, ::-1].copy()  # A negative scale turns the set around.
    expected = [ends * scale[:, None] + centre[:, None] for ends in (lower, upper)]
    for form in (lambda s, a, b: s * a + b, lambda s, a, b: b + a * s, lambda s, a, b: b - (-s) * a):
        found = run(form)(example(kind), other(scale), other(centre))
        assert_rounded_outward(found, *expected)
    assert isinstance(found.lower, np.ndarray) == (kind is other is np.asarray and run is not jax.jit)
    back = run(lambda s, a, b: (s - b) / a)(found, other(scale), other(centre))
    np.testing.assert_allclose((back.lower, back.upper), (LOWER, UPPER), atol=3e-5)
    assert (np.asarray(back.lower) <= LOWER.astype("float32")).all()


def test_arithmetic_under_vmap_and_with_several_alphas():
    sets = example(jax.numpy.asarray)
    centre = np.array([1, 2, 3], "float32")
    expected = np.asarray((sets + centre).lower)
    np.testing.assert_array_equal(jax.vmap(lambda one, c: one + c)(sets, centre).lower, expected)
    twice = jax.tree.map(lambda a: np.stack([a, a]), sets)
    np.testing.assert_array_equal((pd.Series(centre) + twice).lower[1], expected)


def test_rounding_never_loses_a_member():
    sets = cops.Sets(*(jax.numpy.array([[-1e8, -1e8 + 16]]) for _ in "lu"), np.zeros(1, bool))
    assert (sets + (1e8 + 3)).contains(3.0).all()  # float32 cannot hold that number.
    assert (sets + 1e12).count.tolist() == [1]  # The two points now meet.
    assert (example() * 0).hull.tolist() == [[0, 0], [0, 0], [INF, -INF]]
    assert (example() * 3e38).hull[0, 1] == INF
    assert jax.jit(lambda c: (example() + c).hull)(np.nan).tolist() == [[-INF, INF], [-INF, INF], [INF, -INF]]


def test_a_number_divided_by_sets():
    lower = [[1 / 5.3, 1, INF], [-INF, 1 / 3, INF], [INF] * 3]
    upper = [[1 / 4, 10, -INF], [0, INF, -INF], [-INF] * 3]
    found = 1 / example()
    np.testing.assert_allclose((found.lower, found.upper), (lower, upper), rtol=1e-6)


@pytest.mark.parametrize("run", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_sets_map_through_an_increasing_function(run):
    lower, upper = (ends.astype("float32").astype(float) for ends in (LOWER, UPPER))
    found = run(lambda sets: sets.map(jax.numpy.exp))(example())
    assert_rounded_outward(found, np.exp(lower), np.where(upper == -INF, -INF, np.exp(upper)))
    assert run(lambda sets: sets.map(jax.numpy.log))(example()).hull[1].tolist() == [
        -INF,
        pytest.approx(np.log(3), 1e-5),
    ]


def test_a_function_in_float32_loses_nothing_of_float64_sets():
    sets = cops.Sets(np.array([80.000003]), np.array([80.000004]), np.array([False])).map(jax.numpy.exp)
    assert float(sets.lower[0, 0]) <= np.exp(80.000003) < np.exp(80.000004) <= float(sets.upper[0, 0])


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda sets: sets + np.ones(2), "one number, or one for each"),
        (lambda sets: sets * np.nan, "finite numbers"),
        (lambda sets: sets / 0, "divided by 0"),
        (lambda sets: sets.map(np.negative), "increasing function"),
        (lambda sets: sets.map(np.sum), "keeps its shape"),
    ],
)
def test_bad_arithmetic_names_the_cause(form, message):
    with pytest.raises(ValueError, match=message):
        form(example())


def test_underflow_and_a_decreasing_function_under_tracing_lose_no_member():
    sets = cops.Sets(jax.numpy.array([[1.0, INF]]), jax.numpy.array([[2.0, -INF]]), np.zeros(1, bool))
    assert (sets * 1e-30 * 1e-30 * 1e30 * 1e30).contains(1.5).all()
    assert (sets * -200).map(jax.numpy.exp).map(jax.numpy.log).contains(-300.0).all()
    assert jax.jit(lambda sets, huge: sets / huge)(sets * 1e38, 1e38).contains(1.5).all()
    assert jax.jit(lambda sets: sets.map(lambda y: -y))(sets).hull.tolist() == [[-INF, INF]]
    assert jax.jit(jax.grad(lambda scale: (sets * scale).length[0]))(2.0) == pytest.approx(1, 1e-5)


@pytest.mark.parametrize("join", [operator.or_, jax.jit(operator.or_)], ids=["plain", "jit"])
def test_a_union_holds_just_what_either_set_does(join, rng):
    lower = rng.integers(0, 20, (2, 3, 30, 2)).astype("float32")
    upper = lower + rng.integers(-1, 4, lower.shape).astype("float32")
    first = cops.Sets(lower[0], upper[0], np.zeros((3, 30), bool))
    second = cops.Sets(lower[1, 0], upper[1, 0], np.arange(30) == 2)
    both = jax.device_get(join(first, second))
    for y in np.arange(-1, 24, 0.5):
        np.testing.assert_array_equal(both.contains(y), first.contains(y) | second.contains(y))
    assert ((both.lower[..., 1:] > both.upper[..., :-1]) | (both.lower[..., 1:] == np.inf)).all()
    assert both.merged.sum(axis=0).tolist() == (3 * second.merged).tolist()
    with pytest.raises(ValueError, match="as many of each"):
        join(first, second[:4])
