"""The rank rule, and the per-bin order statistics under it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from cops_jax._base import kth_smallest, offsets, quantile_bracket, rows_by_segment, sizes, sort_within
from cops_jax._core.ranks import Beaten, p_value, required_rank
from tests.support import reference


@pytest.mark.parametrize("alpha", [0.001, 0.01, 0.05, 0.07, 0.1, 0.15, 0.2, 0.29, 0.5, 0.58, 0.9, 0.99])
def test_ranks_are_those_of_exact_fractions(alpha, dtype):
    rows = np.append(np.arange(201), [999, 9999, 10_000])
    expected = [reference.rank(alpha, int(m)) for m in rows]
    for written in (alpha, 1 - round(1 - alpha, 3)):
        assert required_rank(jnp.asarray(written, dtype), rows.astype("int32")).tolist() == expected


def test_ranks_in_huge_bins_never_err_upward(rng):
    rows = rng.integers(10**6, 10**8, 500)
    found = np.asarray(required_rank(jnp.float32(0.1), jnp.asarray(rows)))
    shortfall = np.array([reference.rank(0.1, int(m)) for m in rows]) - found
    assert (shortfall >= 0).all()
    assert (shortfall <= 1 + 1e-7 * rows).all()


def test_p_values_are_rounded_to_the_nearest_float(dtype):
    below, rows = np.triu_indices(300)
    found = jax.jit(p_value)(Beaten(below, 0 * below), rows, np.ones((), dtype))
    np.testing.assert_array_equal(found, ((below + 1) / (rows + 1)).astype(dtype))


@pytest.mark.parametrize("n", [300, 20_000])
def test_selection_sorting_and_grouping_match_numpy(n, dtype, rng):
    values = (rng.standard_cauchy(n) * rng.choice([0, 1e-20, 1], n)).astype(dtype)
    segment = rng.integers(0, 6, n, dtype="int32")
    kept = rng.random(n) < 0.4
    k = np.array([1, 2, 7, 20, (segment == 4).sum()], "int32")
    weight = rng.integers(0, 9, n, dtype="int32")

    @jax.jit
    def run(values, segment, kept):
        start = offsets(sizes(jnp.where(kept, segment, 5), 5))
        quantiles = kth_smallest(values, segment, k), quantile_bracket(values, segment, k, weight)
        return *quantiles, sort_within(values, segment, 5)[1], rows_by_segment(segment, kept, start)

    kth, (low, high), ascending, rows = jax.device_get(run(values, segment, kept & (segment < 5)))
    np.testing.assert_array_equal(kth, [np.sort(values[segment == s])[k[s] - 1] for s in range(5)])
    weighted = [np.sort(np.repeat(values, weight * (segment == s)))[k[s] - 1] for s in range(5)]
    assert ((low <= weighted) & (weighted <= high)).all()
    np.testing.assert_allclose(low, high, rtol=2**-9, atol=1e-37)
    np.testing.assert_array_equal(ascending, values[np.lexsort((values, segment))])
    expected = np.concatenate([np.flatnonzero(kept & (segment == s)) for s in range(5)])
    np.testing.assert_array_equal(rows[: len(expected)], expected)
