"""Regions from mixtures, against SciPy's densities, literal ranks and known volumes."""

import math
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import cops_jax as cops
from cops_jax import diagnostics, learned
from cops_jax._core.learned.mixtures import _log_height
from cops_jax.learned import Mixtures, Regions
from tests.support import STORED, reference
from tests.support.checks import precision

ROWS = 60
KEY = jax.random.key(0)


def drawn(rng, rows, df=None, dtype="float32"):
    """Three components in three outputs of very different units, with full roots and one weight in five at 0."""
    units = np.array([1e-3, 1, 1e3])
    weights = rng.random((rows, 3)) * (rng.random((rows, 3)) > [0, 0.2, 0.2])
    roots = (np.eye(3) + 0.3 * rng.normal(size=(rows, 3, 3, 3))) * units[:, None]
    arrays = weights, 2 * rng.normal(size=(rows, 3, 3)) * units, roots
    return Mixtures(*(array.astype(dtype) for array in arrays), df), (2 * rng.normal(size=(rows, 3)) * units).astype(
        dtype
    )


def literal_scores(density, row, points):
    weights, means, roots = (np.float64(array[row]) for array in (density.weights, density.means, density.roots))
    weights /= weights.sum()
    standard = stats.multivariate_normal(np.zeros(3))
    if density.df is not None:
        standard = stats.multivariate_t(np.zeros(3), df=float(density.df[row, 0]))

    def log_f(y):
        terms = [
            standard.logpdf(np.linalg.solve(root, (y - mean).T).T) - np.linalg.slogdet(root)[1]
            for mean, root in zip(means, roots, strict=True)
        ]
        return special.logsumexp(np.column_stack(terms), b=weights, axis=1)

    steps = np.einsum("kij,kj->ki", roots, np.random.default_rng(0).choice([-1.0, 1.0], (3, 3)))
    return log_f(np.float64(points)) - weights @ (log_f(means + steps) + log_f(means - steps)) / 2


@pytest.mark.slow_in_float64
@pytest.mark.parametrize("df", [None, 4])
def test_ranks_members_and_boxes_are_the_literal_ones(df, dtype, rng):
    density, y = drawn(rng, ROWS + 1, df, dtype)
    x = rng.normal(size=ROWS)
    band = learned.fit(density[:ROWS], y[:ROWS], x, cops.edge_bins([0.0]))
    scores = np.array([literal_scores(density, row, y[[row]])[0] for row in np.flatnonzero(x >= 0)])
    (region,) = learned.predict(band, density[ROWS], [1.0], 0.25)
    low, high = np.asarray(region.box).T
    points = (low + (high - low) * rng.uniform(-0.1, 1.1, (2000, 3))).astype(dtype)
    own = literal_scores(density, ROWS, points)[:, None]
    least, most = ((scores <= own + slack).sum(axis=1) for slack in (0, 100 * reference.SLACK[dtype]))

    p = np.asarray(learned.p_values(band, density[[ROWS] * len(points)], points, np.ones(len(points))))
    beaten = np.rint(p * (len(scores) + 1)) - 1
    assert ((least <= beaten) & (beaten <= most)).all()
    needed = reference.rank(0.25, len(scores))
    members = np.asarray(region.contains(points))
    assert 50 < members.sum() < 1500
    assert ((beaten >= needed) <= members).all()
    assert (members <= (most >= needed)).all()
    assert ((low <= points[members]) & (points[members] <= high)).all()


def regions_at(level, weights, means, roots, df=None, bounds=(-np.inf, np.inf)):
    density = jax.tree.map(jnp.asarray, Mixtures(*(np.float64(array) for array in (weights, means, roots)), df))
    density = jax.tree.map(lambda leaf: leaf.astype(density.means.dtype), density)
    limits = np.broadcast_to(np.reshape(bounds, (1, 2, 1)), (1, 2, np.shape(means)[-1]))
    return Regions(density, jnp.asarray([float(level)]), jnp.asarray(np.float64(limits)))


def ball(outputs, radius):
    return math.pi ** (outputs / 2) / math.gamma(outputs / 2 + 1) * radius**outputs


@pytest.mark.slow
@pytest.mark.parametrize(("outputs", "df"), [(2, None), (16, 3)])
def test_an_ellipsoid_has_its_known_volume_and_box_however_it_is_split(outputs, df, rng):
    root = np.eye(outputs) + rng.normal(size=(outputs, outputs)) / outputs
    law = stats.multivariate_normal(cov=root @ root.T) if df is None else stats.multivariate_t(None, root @ root.T, df)
    regions = regions_at(law.logpdf(5 * root[:, 0]), [1, 2, 3], np.zeros((3, outputs)), [root] * 3, df)
    (volume,), (error,) = np.asarray(regions.volume(KEY))
    assert abs(volume - ball(outputs, 5) * abs(np.linalg.det(root))) < 4 * error < 0.3 * volume
    assert (np.asarray(regions.box)[0, :, 1] >= 5 * np.linalg.norm(root, axis=1)).all()
    np.testing.assert_allclose(np.asarray(regions.box)[0], np.outer(np.linalg.norm(root, axis=1), [-5, 5]), rtol=0.005)


@pytest.mark.parametrize("weights", [[1, 1, 1], [1, 1e-6, 1e-3]])
def test_narrow_and_far_apart_components_each_add_their_volume(weights):
    """The last is narrower than float32's spacing at its mean."""
    deviations = np.array([2e-3, 1e-3, 5e-4])
    level = -5.0
    heights = np.log(weights / np.sum(weights) / (2 * np.pi * deviations**2))
    expected = (np.pi * 2 * (heights - level) * deviations**2).sum()
    regions = regions_at(level, weights, [[0, 0], [50, 0], [1e5, -1e5]], deviations[:, None, None] * np.eye(2))
    (volume,), (error,) = np.asarray(regions.volume(KEY))
    assert abs(volume - expected) < 4 * error < 0.03 * expected
    assert np.asarray(regions.box)[0, 0, 1] > 1e5


@pytest.mark.slow
def test_the_error_of_a_volume_is_honest_for_a_ring_that_bounds_cut():
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    means = 3 * np.column_stack([np.cos(angles), np.sin(angles)])
    regions = regions_at(-4.2, np.ones(12), means, [0.6 * np.eye(2)] * 12, bounds=(-3, 10))
    grid = np.stack(np.meshgrid(*[np.linspace(-5, 5, 1001)] * 2), axis=-1)
    members = np.asarray(regions[0].contains(grid))
    assert not members[500, 500]
    volumes, errors = np.asarray(regions[[0] * 64].volume(KEY, 512))
    assert abs(volumes.mean() - members.sum() * 1e-4) < 4 * errors.mean() / 8
    assert 0.6 < volumes.std() / errors.mean() < 1.3


@pytest.mark.slow
@pytest.mark.parametrize(("outputs", "scale"), [(8, 1e5), (12, 1e-4)])
def test_a_volume_beyond_float32_has_a_warning_and_a_logarithm(outputs, scale):
    level = stats.multivariate_normal(np.zeros(outputs), scale**2).logpdf(np.zeros(outputs)) - 2  # at the radius 2
    regions = regions_at(level, [1], np.zeros((1, outputs)), [scale * np.eye(outputs)])
    with pytest.warns(UserWarning, match="beyond the range of float32.* log_volume"):
        regions.volume(KEY)
    found, error = regions.log_volume(KEY)
    np.testing.assert_allclose(found, math.log(ball(outputs, 2 * scale)), atol=1e-3)
    assert error < 0.01
    size = diagnostics.summary(regions, np.zeros((1, outputs))).mean_size
    assert size == pytest.approx(ball(outputs, 2 * scale) ** (1 / outputs), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("outputs", [1, 3, 20])
def test_students_constant_is_right_for_any_degrees_of_freedom(outputs, dtype):
    df = np.array([0.3, 4, 15.9, 16, 17, 100, 1000], dtype)
    expected = [stats.multivariate_t(np.zeros(outputs), df=own).logpdf(np.zeros(outputs)) for own in df.tolist()]
    error = reference.SLACK[dtype] / 10
    np.testing.assert_allclose(_log_height(jnp.asarray(df), outputs), expected, rtol=0, atol=error)
    nearly_normal = _log_height(jnp.asarray([1e15], dtype), outputs)
    np.testing.assert_allclose(nearly_normal, _log_height(None, outputs), rtol=0, atol=error)


@pytest.mark.slow
def test_a_candidate_just_above_the_threshold_is_a_member_whatever_the_degrees_of_freedom():
    centres = np.array([0.0, 30])
    df = np.array([16.0, 4])

    def log_f(y):
        return special.logsumexp(stats.t.logpdf(y, df, centres))

    with precision("float64"):
        density = Mixtures([1.0, 1], np.broadcast_to(centres[:, None], (19, 2, 1)), np.ones((2, 1, 1)), df)
        for ranked, other in (centres, centres[::-1]):
            regions = learned.predict(learned.fit(density, np.full(19, ranked + 1.5)), density[0])
            threshold = log_f(ranked + 1.5)
            just_above, just_below = (
                optimize.brentq(lambda y, level=threshold + step: log_f(y) - level, other, other + 5, xtol=1e-14)
                for step in (1e-7, -1e-7)
            )
            assert regions.contains([[just_above], [just_below]]).tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(), (4,), (5, 1, 1), (2, 1), (3, 2, 4), (0, 1, 1)])
def test_points_broadcast_against_regions(shape, rng):
    density, y = drawn(rng, ROWS)
    regions = learned.predict(learned.fit(density, y), density[:4], alpha=[0.1, 0.5])
    points = y[0] + rng.normal(size=(*shape, 3)).astype("float32")
    found = np.asarray(regions.contains(points))
    assert found.shape == np.broadcast_shapes((2, 4), shape)
    for place in np.ndindex(found.shape):
        point = np.broadcast_to(points, (*found.shape, 3))[place]
        assert found[place] == regions[place[-2:]].contains(point)


def test_empty_and_whole_regions():
    parts = [1, 1, 1], np.zeros((3, 2)), [np.eye(2)] * 3
    empty = regions_at(5, *parts)
    assert np.asarray(empty.box).tolist() == [[[np.inf, -np.inf]] * 2]
    assert np.asarray(empty.volume(KEY)).tolist() == [[0], [0]]
    whole = regions_at(-np.inf, *parts)
    assert np.asarray(whole.box).tolist() == [[[-np.inf, np.inf]] * 2]
    assert np.asarray(whole.volume(KEY)).tolist() == [[np.inf], [0]]
    assert np.asarray(whole[0].contains([[3e38, -3e38], [np.nan, 0]])).tolist() == [True, False]
    assert np.asarray(regions_at(-np.inf, *parts, bounds=(0, 3)).volume(KEY)).tolist() == [[9], [0]]


@pytest.mark.slow
def test_a_wrong_density_covers_each_bin_and_the_true_one_each_x():
    def replicate(key):
        x, noise = (jax.random.normal(own, (240, 2)) for own in jax.random.split(key))
        scale = jnp.exp(x[:, :1])
        y = scale * noise
        found = []
        for roots in (jnp.ones_like(scale), scale):
            density = Mixtures(jnp.ones(1), jnp.zeros((1, 2)), roots[:, :, None, None] * jnp.eye(2)[None, None])
            band = learned.fit(density[:140], y[:140], x[:140, 0], cops.edge_bins([0.0]))
            covered = learned.predict(band, density[140:], x[140:, 0], 0.2).contains(y[140:])
            groups = jnp.stack([x[140:, 0] < 0, x[140:, 0] >= 0, x[140:, 0] > 1])
            found.append((groups & covered[None]).sum(axis=1) / groups.sum(axis=1))
        return jnp.stack(found)

    shares = np.asarray(jax.jit(jax.vmap(replicate))(jax.random.split(KEY, 200)))
    wrong, true = shares.mean(axis=0)
    room = 4 * shares.std(axis=0) / np.sqrt(200)
    assert ((wrong > 0.8 - room[0]) & (wrong < 0.815 + room[0]))[:2].all()
    assert wrong[2] < 0.7
    assert ((true > 0.8 - room[1]) & (true < 0.815 + room[1])).all()


@pytest.mark.slow
def test_alphas_weights_masks_bounds_and_indexing(rng):
    density, y = drawn(rng, ROWS)
    y[:, 1] = np.abs(y[:, 1])
    y[0] = np.nan
    options = {"mask": np.arange(ROWS) > 0, "bounds": ([None, 0, None], None)}
    band = learned.fit(density, y, **options)
    assert repr(band) == "LearnedBand(bins=1, rows=59, outputs=3)"
    regions = learned.predict(band, density, alpha=[0.1, 0.5])
    assert (len(regions), len(regions[0]), regions.box.shape) == (2, ROWS, (2, ROWS, 3, 2))
    assert np.asarray(regions.contains(y)).sum(axis=1).tolist() == [55, 31]
    assert (
        np.asarray(regions[1, 1:][[0, 1]].contains(y[1:3])).tolist() == np.asarray(regions.contains(y))[1, 1:3].tolist()
    )
    assert np.asarray(regions.box)[..., 1, 0].min() == 0
    assert learned.p_values(band, density[1], [0, -1, 0]).tolist() == [0]
    assert regions[0, :0].box.shape == (0, 3, 2)
    weighted = learned.fit(density, y, weights=np.full(ROWS, 2.0), **options)
    np.testing.assert_allclose(
        learned.predict(weighted, density, alpha=0.51, weights=np.full(ROWS, 2.0)).level,
        learned.predict(band, density, alpha=0.51).level,
    )
    assert diagnostics.coverage(regions[0, 1:], y[1:]) == 55 / 59


@pytest.mark.slow
def test_regions_are_measured_inside_jit_and_under_a_vmap_over_rows(rng):
    density, y = drawn(rng, ROWS)
    band = learned.fit(density, y)
    plain = learned.predict(band, density)

    def of_one(row, y):
        region = learned.predict(band, row)
        return region.contains(y)[0], region.box[0], region.volume(KEY, 64)[0][0]

    covered, box, volume = jax.jit(jax.vmap(of_one))(density, y)
    np.testing.assert_array_equal(covered, plain.contains(y))
    np.testing.assert_allclose(box, plain.box, rtol=1e-3)
    np.testing.assert_allclose(volume[0], plain.volume(KEY, 64)[0][0], rtol=0.05)


@pytest.mark.parametrize(
    ("field", "value", "message"),
    [
        ("weights", -1, "logits"),
        ("weights", 0, "all zero"),
        ("means", np.nan, "mean that is NaN"),
        ("roots", 1, "singular"),
        ("roots", np.inf, "singular or not finite"),
        ("df", 0, "degrees of freedom"),
    ],
)
def test_a_bad_mixture_is_an_error_or_under_jit_the_whole_space(field, value, message, rng):
    density, y = drawn(rng, ROWS, df=5.0)
    arrays = {name: np.array(array, "float32") for name, array in vars(density).items()}
    arrays[field][7] = value
    bad = Mixtures(**arrays)
    with pytest.raises(ValueError, match=f"row 7.*{message}"):
        learned.fit(bad, y)
    invalid, levels, p = under_jit(bad, learned.fit(density, y), y)
    assert invalid
    assert np.flatnonzero(np.asarray(levels) == -np.inf).tolist() == [7]
    assert np.asarray(p)[7] == 1


@jax.jit
def under_jit(density, band, y):
    return learned.fit(density, y).invalid, learned.predict(band, density).level, learned.p_values(band, density, y)


def test_shapes_and_kinds_that_do_not_match_are_refused(rng):
    density, y = drawn(rng, ROWS)
    band = learned.fit(density, y)
    for call, message in [
        (lambda: Mixtures(density.weights, density.means, density.means), "diagonal"),
        (lambda: learned.fit(density, y[:, :2]), "3 outputs"),
        (lambda: learned.fit(density, y, bounds=([0, 0], 1)), "one number or 3"),
        (lambda: learned.predict(band, learned.Curves([0, 1], [1, 1])), "fitted on Mixtures of 3"),
        (lambda: learned.predict(band, density).contains(y[:5]), "one row of 3"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_bands_and_regions_come_back_from_files_and_pickles(tmp_path):
    """`stored/mixtures.cops` is version 1 of the file, from this band."""
    density = Mixtures([1.0], np.zeros((ROWS, 1, 2)), [np.eye(2)], df=3)
    y = np.sin(np.arange(2 * ROWS)).reshape(-1, 2)
    band = learned.fit(density, y, bounds=(-1, [1, 2]))
    cops.save(tmp_path / "band", band)
    expected = learned.predict(band, density)
    for again in (cops.load(tmp_path / "band"), cops.load(STORED / "mixtures.cops"), pickle.loads(pickle.dumps(band))):
        regions = pickle.loads(pickle.dumps(learned.predict(again, density)))
        np.testing.assert_allclose(regions.box, expected.box, rtol=1e-5)


def test_a_region_does_not_change_with_the_arrays_that_it_was_made_from(rng):
    density, y = drawn(rng, ROWS)
    regions = learned.predict(learned.fit(density, y), density)
    covered = np.array(regions.contains(y))
    density.means[:] = 1e6
    np.testing.assert_array_equal(regions.contains(y), covered)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["full", "diagonal"])
def test_many_outputs_score_as_a_solve_does(form, dtype, rng):
    """For one normal component, the score is (the squared distance - d) / 2."""
    outputs = 40
    units = 10 ** rng.uniform(-3, 3, (5, outputs))
    mixing = np.eye(outputs) + (form == "full") * rng.normal(size=(5, outputs, outputs)) / 12
    roots = (units[:, :, None] * mixing[:, :, :: -1 if form == "full" else 1]).astype(dtype)
    means, y = (rng.normal(size=(2, 5, outputs)) * units).astype(dtype)

    def mixtures(roots):
        if form == "diagonal":
            return Mixtures.diagonal([1.0], means[:, None], roots.diagonal(0, 1, 2)[:, None])
        return Mixtures([1.0], means[:, None], roots[:, None])

    squares = np.square(np.linalg.solve(np.float64(roots), np.float64(y)[..., None] - means[..., None])).sum(
        axis=(1, 2)
    )
    found = np.asarray(mixtures(roots).score(y))
    exact = (squares - outputs) / 2
    assert ((exact <= found) & (found <= exact + 1000 * reference.SLACK[dtype])).all()
    regions = mixtures(roots).sets(np.stack([found, found - 1]))
    assert regions.contains(y).tolist() == [[True] * 5, [False] * 5]
    log_ball = outputs / 2 * np.log(np.pi * squares) - math.lgamma(outputs / 2 + 1)
    np.testing.assert_allclose(regions[0].log_volume(KEY, 8)[0], log_ball + np.linalg.slogdet(roots)[1], atol=0.1)
    roots[3, 7] = roots[3, 6] * (form == "full")
    with pytest.raises(ValueError, match="row 3, counting from 0, has a root that is singular"):
        mixtures(roots).score(y)
