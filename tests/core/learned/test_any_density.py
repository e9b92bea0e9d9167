"""Densities of a user's own class, and curves from draws, quantiles and histograms."""

import dataclasses
import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import cops_jax as cops
from cops_jax import Sets, learned
from cops_jax.learned import Curves
from tests.support.checks import precision

ROWS = 120
LEVELS = np.arange(1, 100) / 100


class Around(NamedTuple):
    centre: jax.Array

    def score(self, y):
        return jnp.abs(y - self.centre).reshape(len(y), -1).max(axis=1)

    def sets(self, threshold):
        radius = threshold.reshape(-1, *[1] * (self.centre.ndim - 1))
        return Sets.between(self.centre - radius, self.centre + radius)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Wrapped:
    inner: object

    def score(self, y):
        return self.inner.score(y)

    def sets(self, threshold):
        return self.inner.sets(threshold)


def test_an_own_density_gets_the_kth_score_of_each_bin_within_the_bounds(rng, tmp_path):
    y = rng.normal(size=ROWS).astype("float32").clip(-1)
    x = np.arange(ROWS) % 2
    density = Around(jnp.zeros(ROWS) + 0.25)
    band = learned.fit(density, y, x, cops.label_bins(2), bounds=(-1, None))
    cops.save(tmp_path / "band", band)
    radii = np.array([[np.sort(np.abs(y[x == bin] - 0.25))[-k] for bin in (0, 1)] for k in (6, 30)])
    new = Around(jnp.zeros(3))
    for own in (band, cops.load(tmp_path / "band"), pickle.loads(pickle.dumps(band))):
        for predict in (learned.predict, jax.jit(learned.predict)):
            sets = predict(own, new, np.array([0, 1, 2]), np.array([0.1, 0.5]))
            np.testing.assert_allclose(sets.upper[:, :2, 0], radii, rtol=1e-6)
            np.testing.assert_allclose(sets.lower[:, :2, 0], np.maximum(-radii, -1), rtol=1e-6)
            assert sets.hull[:, 2].tolist() == [[-1, np.inf]] * 2
    p = learned.p_values(band, new, [radii[0, 0], 9, -2], [0, 0, 0])
    np.testing.assert_allclose(p, [(1 + (np.abs(y[::2] - 0.25) >= radii[0, 0]).sum()) / 61, 1 / 61, 0], rtol=1e-6)


def test_an_own_density_keeps_a_tied_y_that_its_ends_would_round_past():
    centres = np.linspace(3, 9, 50, dtype="float32")
    y = np.full(20, 0.1, "float32")
    assert (centres - (centres - y[0]) > y[0]).any()
    for centre in centres:
        density = Around(jnp.full(20, centre))
        assert learned.predict(learned.fit(density, y), density).contains(y).all()


def test_an_own_density_of_a_trajectory_needs_no_x(rng):
    y = rng.normal(size=(ROWS, 4)).astype("float32")
    band = learned.fit(Around(jnp.zeros((ROWS, 4))), y, bounds=(None, [9, 9, 9, y[:, 3].max()]))
    sets = learned.predict(band, Around(jnp.ones((5, 4))))
    radius = np.sort(np.abs(y).max(axis=1))[-12]
    np.testing.assert_allclose(sets.upper[..., 0], [np.minimum(1 + radius, band.bounds[1])] * 5, rtol=1e-6)


def test_an_own_density_that_scores_nan_is_an_error_or_under_jit_the_whole_line():
    centres = jnp.zeros(ROWS).at[4].set(np.nan)
    y = np.zeros(ROWS, "float32")
    with pytest.raises(ValueError, match=r"density.score\(y\) is nan at row 4"):
        learned.fit(Around(centres), y)
    assert learned.fit(Around(centres), y, mask=np.arange(ROWS) != 4).counts.tolist() == [ROWS - 1]
    sets = jax.jit(lambda density: learned.predict(learned.fit(density, y), density))(Around(centres))
    assert (sets.length == np.inf).all()
    with pytest.raises(TypeError, match=r"score\(y\) and sets\(threshold\)"):
        learned.fit(centres, y)


@pytest.mark.slow
def test_wrapped_curves_and_mixtures_give_their_own_sets(rng):
    y = rng.normal(size=ROWS).astype("float32").clip(-2.5, 2.5)
    curves = Curves(np.arange(-3, 4), np.tile([0, 2, 1, 3, 1, 2, 0], (ROWS, 1)))
    mixtures = learned.Mixtures([1.0], np.zeros((ROWS, 1, 1)), [[[1.0]]])

    def answers(density, y, **options):
        return learned.predict(learned.fit(density, y, bounds=(-2.5, 2.5)), density, np.zeros(ROWS), 0.4, **options)

    for max_intervals in (8, 2):
        own, wrapped = (answers(density, y, max_intervals=max_intervals) for density in (curves, Wrapped(curves)))
        assert (wrapped.count[0], wrapped.merged[0]) == (min(3, max_intervals), max_intervals == 2)
        np.testing.assert_allclose(wrapped.length, own.length, rtol=1e-4)
    own, wrapped = (answers(density, y[:, None]) for density in (mixtures, Wrapped(mixtures)))
    np.testing.assert_allclose(wrapped.level, own.level, rtol=1e-5)
    np.testing.assert_array_equal(wrapped.bounds, own.bounds)


def two_modes(levels, gap):
    """Quantiles of an even mixture of two standard normals that lie far apart."""
    return stats.norm.ppf((2 * levels % 1).clip(1e-3, 1 - 1e-3)) + gap * (levels >= 0.5)


@pytest.mark.slow
@pytest.mark.parametrize(("source", "most"), [("draws", 1.08), ("quantiles", 1.1), ("histogram", 1.1)])
def test_true_draws_quantiles_and_cells_give_nearly_the_oracles_sets(source, most, rng):
    rows = 2048
    gap = 10 ** rng.uniform(1, 3, (rows, 1))
    y = two_modes(rng.random((rows, 1)), gap)[:, 0].astype("float32")
    if source == "draws":
        curves = Curves.from_draws(two_modes(rng.random((rows, 300)), gap))
    elif source == "quantiles":
        curves = Curves.from_quantiles(LEVELS - 0.005, rng.permuted(two_modes(LEVELS - 0.005, gap), axis=1))
    else:
        near = np.linspace(-5, 5, 101)
        masses = np.diff(stats.norm.cdf(near))
        curves = Curves.from_histogram(
            np.hstack([near + 0 * gap, near + gap]), np.tile([*masses, 0, *masses], (rows, 1))
        )
    sets = jax.device_get(learned.predict(learned.fit(curves, y), curves))
    covered = sum((stats.norm.cdf(sets.upper - mode) - stats.norm.cdf(sets.lower - mode)).clip(0) for mode in (0, gap))
    coverage = covered.sum(axis=1).mean() / 2
    assert coverage > 0.9 - 4 * 0.3 / np.sqrt(rows)
    assert sets.length.mean() < most * 4 * stats.norm.ppf((1 + coverage) / 2)


ATOMS = {
    "zero inflated": lambda u: np.where(u < 0.6, 0, stats.expon.ppf((u - 0.6).clip(0) / 0.4)),
    "counts": lambda u: stats.poisson.ppf(u, 1.5),
    "constant": lambda u: 7 + 0 * u,
    "cauchy": stats.cauchy.ppf,
}


@pytest.mark.slow
@pytest.mark.parametrize("law", ATOMS)
def test_atoms_and_heavy_tails_get_bounded_sets_that_cover(law, rng):
    quantile = ATOMS[law]
    y, new = quantile(rng.random((2, ROWS))).astype("float32")
    of_levels = np.tile(quantile(LEVELS), (ROWS, 1))
    for curves in [
        Curves.from_draws(quantile(rng.random((ROWS, 99)))),
        Curves.from_quantiles(LEVELS, of_levels),
        Curves.from_histogram(of_levels, np.ones((ROWS, 98))),
    ]:
        sets = learned.predict(learned.fit(curves, y), curves, alpha=0.2)
        assert sets.contains(new).mean() > 0.8 - 4 * 0.4 * np.sqrt(2 / ROWS)
        assert sets.length.mean() <= np.ptp(quantile(np.array([0.03, 0.97]))) + 0.1


def test_a_sampler_that_is_far_off_still_gets_bounded_sets(rng):
    y = (50 + rng.normal(size=ROWS)).astype("float32")
    for curves in (
        Curves.from_draws(rng.normal(size=(ROWS, 99))),
        Curves.from_quantiles(LEVELS, np.tile(LEVELS, (ROWS, 1))),
    ):
        assert np.isfinite(learned.predict(learned.fit(curves, y), curves).length).all()


@pytest.mark.slow
def test_bad_draws_quantiles_and_cells_are_errors_or_under_jit_the_whole_line():
    rows = np.arange(12, dtype="float32").reshape(3, 4)
    with_nan = np.where(rows == 5, np.nan, rows)
    for call, message in [
        (lambda: Curves.from_draws(with_nan), "draws is .* at row 1"),
        (lambda: Curves.from_draws(rows[:, :1]), "at least 2"),
        (lambda: Curves.from_draws(np.float64(rows) + 1e9), "float32 would move draws"),
        (lambda: Curves.from_quantiles([10, 30, 70, 90], rows), "Divide percentiles"),
        (lambda: Curves.from_quantiles([0.1, 0.9], rows), r"levels \(L,\)"),
        (lambda: Curves.from_histogram(np.arange(4), rows), r"G \+ 1"),
        (lambda: Curves.from_histogram(-np.arange(5), rows), "out of order"),
        (lambda: Curves.from_histogram(np.arange(5), rows - 1), "negative"),
        (lambda: Curves.from_draws(rows).sets([0.1, 0.2]), "one for each"),
        (lambda: Curves.from_draws(rows).sets(np.nan), "threshold is nan"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

    @jax.jit
    def lengths(rows):
        made = (
            Curves.from_draws(rows),
            Curves.from_quantiles(LEVELS[:80:20], rows),
            Curves.from_histogram(np.arange(5), rows),
        )
        return jnp.stack([curves.sets(-0.5).length for curves in made])

    assert np.isinf(lengths(with_nan)).tolist() == [[False, True, False]] * 3


class Scaled(NamedTuple):
    scale: jax.Array

    def score(self, y):
        return jnp.abs(y) / self.scale

    def sets(self, threshold):
        return jax.vmap(lambda scale, radius: Sets.between(-scale * radius, scale * radius))(self.scale, threshold)


@pytest.mark.slow
def test_small_bins_and_masked_rows_leave_an_own_densitys_gradient_finite():
    y = np.array([np.nan, *range(1, 30)], "float32")
    x = (np.arange(30) < 4).astype(int)

    def length(scale, stretch):
        band = learned.fit(Scaled(scale * jnp.ones(30)), y, x, cops.label_bins(2), mask=y > 0, bounds=(-99, 99))
        return learned.predict(band, Scaled(scale * stretch * jnp.ones(2)), [0, 1]).length.sum()

    np.testing.assert_allclose(jax.jit(jax.grad(length, (0, 1)))(2.0, 1.0), [0, 56], atol=1e-3)


def test_an_own_density_gets_a_threshold_for_each_row_and_its_classes_as_whole_numbers():
    class Classes(NamedTuple):
        chances: jax.Array

        def score(self, y):
            return -jnp.take_along_axis(self.chances, y[:, None], 1)[:, 0]

        def sets(self, threshold):
            return jax.vmap(jnp.less_equal)(-self.chances, threshold)

    density = Classes(jnp.tile(jnp.array([0.6, 0.3, 0.1]), (30, 1)))
    assert learned.predict(learned.fit(density, np.arange(30) % 2), density).tolist() == [[True, True, False]] * 30
    band = learned.fit(Around(jnp.zeros(30)), np.arange(30.0), np.arange(30) % 2, cops.label_bins(2))
    with pytest.raises(ValueError, match="for one x"):
        learned.predict(band, Around(jnp.zeros(3)), [0])


def test_curves_keep_the_precision_of_their_nodes():
    curves = Curves(1e6 + np.array([-1.03, 0, 1.03]), [[1, 1, 1]])
    with pytest.raises(ValueError, match="float32 would move the nodes"):
        curves.sets(-0.1)
    with precision("float64"):
        assert curves.sets(np.float32(-0.1)).contains(1e6 + 1.029).all()


def test_an_own_density_gets_whole_numbers_beyond_int32_as_floats():
    density = Around(jnp.zeros(19))
    sets = learned.predict(learned.fit(density, np.arange(1, 20) * 10**9), density, alpha=0.11)
    np.testing.assert_allclose(sets.upper[:, 0], 18e9, rtol=1e-6)


def test_a_subclass_of_curves_keeps_their_masks_unless_it_has_a_score_of_its_own():
    class Named(Curves):
        pass

    class Flat(Curves):
        def score(self, y):
            return jnp.zeros(len(y)) - 0.25

    values = np.tile([0.0, 1, 0], (20, 1))
    values[0] = np.nan
    y = np.linspace(-0.9, 0.9, 20)
    assert learned.fit(Named([-1, 0, 1], values), y, mask=np.arange(20) > 0).counts.tolist() == [19]
    band = learned.fit(Flat([-1, 0, 1], values), y)
    np.testing.assert_allclose(learned.predict(band, Curves([-1, 0, 1], values[1])).length, [1], rtol=1e-3)
