"""The local Gaussian score on its lattice: the sums, the search, and what must not depend on the plan."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import cops_jax as cops
from cops_jax._core.density import slack
from tests.support import reference
from tests.support.checks import (
    SHAPES,
    assert_exact_local,
    assert_exact_set,
    fit_one_bin,
    inside,
    pieces,
    plan_changed,
)

SMALL = 200
LARGE = 4200


def on_lattice(y, h, size=None, **options):
    band = fit_one_bin(y, h, size, **options)
    assert band._on_lattice
    return band


@pytest.mark.slow_in_float64
@pytest.mark.parametrize(
    ("size", "cases"),
    [
        (
            SMALL,
            [(25, 0.83, 0.2), (200, 0.31, 0.1), (200, 2.03, 0.5), (200, 0.02, 0.3), (200, 30.0, 0.3), (200, 3e3, 0.1)],
        ),
        pytest.param(LARGE, [(60, 0.31, 0.1), (2500, 0.2, 0.1), (2500, 0.05, 0.02)], marks=pytest.mark.slow),
    ],
)
def test_sets_and_p_values_are_exact(size, cases, dtype, rng):
    for draw in SHAPES.values():
        for rows, h, alpha in cases:
            y = draw(rng, rows).astype(dtype)
            assert_exact_local(on_lattice(y, h, size), y, h, alpha)


@pytest.mark.parametrize("size", [SMALL, pytest.param(10**6, marks=pytest.mark.slow)])
def test_sums_stay_within_half_the_slack(size, dtype, rng):
    """Tied rows are the worst case: their rounding errors, and those of the lattice, all point one way."""
    for heap in rng.uniform(-1, 1, 4):
        values = np.append(heap, heap + np.linspace(0.3, 9, 24)).astype(dtype)
        ties = np.append(size - 24, np.ones(24, int))
        with plan_changed(lattice_rows=2 * size):
            rows = on_lattice(np.repeat(values, ties), 1.0)._fitted.rows
        found = np.asarray(rows.height)[np.cumsum(ties) - 1]
        distances = values.astype(float)[:, None] - values
        expected = np.exp(-(distances**2) / 2) @ ties
        assert (np.abs(found - expected) <= np.asarray(slack(jnp.asarray(found - 1))) / 2).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "fields", [{"runs": 4, "strips": 8, "neighbours": 2}, {"runs": 8, "strips": 16, "cuts": 3, "neighbours": 4}]
)
def test_no_capacity_decides_a_set(fields, rng):
    with plan_changed(**fields):
        for draw in SHAPES.values():
            y = draw(rng, SMALL).astype("float32")
            assert_exact_local(on_lattice(y, 0.11), y, 0.11, 0.3)


def test_a_flat_density_ends_the_search():
    """Evenly spaced rows all tie, so every row is in doubt and S is level with the k-th score for a long way."""
    y = np.arange(SMALL, dtype="float32")
    for h in (0.7, 3.0):
        assert_exact_local(on_lattice(y, h), y, h, 0.5)


@pytest.mark.slow_in_float64
def test_each_bin_is_exact_with_masks_unranked_rows_bounds_and_several_alphas(dtype, rng):
    labels = rng.choice([0, 1, 3], 300)  # Bin 2 stays empty.
    y = np.abs(SHAPES["bimodal"](rng, 300) + 5).round(2).astype(dtype)
    mask = rng.random(300) < 0.9
    ranked = rng.random(300) < 0.6
    h = np.array([0.2, 0.5, 1, 1.5], dtype)
    alphas = [0.1, 0.4]

    @jax.jit
    def sets_of(y):
        band = cops.fit(labels, y, cops.label_bins(4), h, mask=mask, ranked=ranked, bounds=(0, np.inf))
        return cops.predict(band, np.arange(4), alphas, max_intervals=32)

    sets = sets_of(y)
    for number, alpha in enumerate(alphas):
        assert pieces(sets[number], 2).tolist() == [[0, np.inf]]
        for label in (0, 1, 3):
            own = mask & (labels == label)

            def is_member(points, slack, own=own, label=label, alpha=alpha):
                p = reference.p_values(y[own], points, h[label], slack, ranked[own])
                return (p >= alpha * (1 - 1e-12)) & (points >= 0)

            assert_exact_set(pieces(sets[number], label), is_member, y[own], h[label], grid=100)


@pytest.mark.slow
def test_sets_nest_down_to_the_last_float(rng):
    alphas = np.arange(2, 120) / (SMALL + 1)
    for draw in SHAPES.values():
        sets = cops.predict(on_lattice(draw(rng, SMALL).astype("float32"), 0.31), [0.0], alphas, max_intervals=64)
        found = [pieces(sets[number]) for number in range(len(alphas))]
        for wider, narrower in itertools.pairwise(found):
            assert inside(wider, np.append(narrower, narrower.mean(axis=1))).all()


@pytest.mark.slow
def test_the_widest_gaps_stay_open_however_many_rounds_find_them(rng):
    centres = np.cumsum(rng.uniform(2, 9, 50))
    y = np.repeat(centres, 4).astype("float32")
    with plan_changed(runs=8):
        band = on_lattice(y, 0.1)
        every = pieces(cops.predict(band, [0.0], max_intervals=64))
        few = cops.predict(band, [0.0], max_intervals=5)
    assert len(every) == 50
    widest = np.sort(np.argsort(every[1:, 0] - every[:-1, 1])[-4:])
    np.testing.assert_array_equal(few.lower[0], every[np.append(0, widest + 1), 0])
    np.testing.assert_array_equal(few.upper[0], every[np.append(widest, -1), 1])
    assert few.merged[0]


@pytest.mark.slow
def test_replications_that_need_different_numbers_of_rounds_keep_their_own_sets(rng):
    samples = np.stack([draw(rng, SMALL) for draw in SHAPES.values()]).astype("float32")
    widths = np.geomspace(0.02, 2, len(samples), dtype="float32")

    def sets_of(y, h):
        return cops.predict(cops.fit(np.zeros(SMALL), y, bandwidth=h), [0.0], 0.2, max_intervals=256)

    together = jax.jit(jax.vmap(sets_of))(samples, widths)
    for number, (y, h) in enumerate(zip(samples, widths, strict=True)):
        counts = reference.LocalCounts(y, h)

        def is_member(points, slack, counts=counts):
            return counts(points, slack) >= reference.rank(0.2, SMALL)

        assert_exact_set(pieces(together[number]), is_member, y, h)


@pytest.mark.parametrize("lattice_rows", [0, SMALL * 2])
def test_a_stored_band_is_fitted_again_in_its_own_way(lattice_rows, tmp_path, rng):
    with plan_changed(lattice_rows=lattice_rows):
        band = fit_one_bin(rng.normal(size=SMALL).astype("float32"), 0.31)
    cops.save(tmp_path / "band.cops", band)
    with plan_changed(lattice_rows=SMALL * 2 - lattice_rows):
        twins = cops.load(tmp_path / "band.cops"), pickle.loads(pickle.dumps(band))
    for twin in twins:
        assert twin._on_lattice == bool(lattice_rows)
        np.testing.assert_array_equal(pieces(cops.predict(twin, [0.0])), pieces(cops.predict(band, [0.0])))
