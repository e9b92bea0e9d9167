"""Bands on arrays that are sharded over two devices. Run by test_transforms.py."""

import jax
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cops_jax as cops

KEY = jax.random.key(0)


def ends(x, y):
    sets = cops.predict(cops.fit(x, y, cops.uniform_bins(0, 1, 2), 0.3), x)
    return sets.lower, sets.contains(y)


def all_else(x, y):
    tuned = cops.tune(KEY, x, y, bins=[2], mask=x > 0).band
    band = cops.fit(x, y, cops.quantile_bins(x, 2), cops.rule_of_thumb(y), score="conditional")
    return cops.predict(band, x).length, cops.p_values(tuned, x, y, KEY), tuned.partition.assign(x)


def check(found, expected):
    np.testing.assert_allclose(found[0], expected[0], atol=0.003)
    np.testing.assert_array_equal(found[1], expected[1])


if __name__ == "__main__":
    data = np.random.default_rng(0).random((2, 2, 100), "float32")
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Explicit,))
    expected = [np.stack(parts) for parts in zip(*map(ends, *data), strict=True)]

    def sharded(arrays, *spec):
        return [jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec))) for array in arrays]

    one = sharded(data[:, 0], "rows")
    with jax.transfer_guard("disallow"):
        plain = ends(*one)
    assert plain[0].sharding.device_set == set(jax.devices())
    check(plain, [part[0] for part in expected])
    check(jax.jit(ends)(*one), [part[0] for part in expected])
    check(jax.vmap(ends)(*sharded(data, "rows", None)), expected)
    elsewhere = ends(*jax.device_put(list(data[:, 0]), jax.devices()[1]))
    assert all(array.devices() == {jax.devices()[1]} for array in elsewhere)
    check(elsewhere, [part[0] for part in expected])
    for row in (0, 3000, 8191):
        with pytest.raises(ValueError, match=f"y is nan at row {row}"):
            cops.fit(*sharded([np.zeros(8192), np.where(np.arange(8192) == row, np.nan, 1)], "rows"))
    jax.jit(all_else).lower(*one)
    with jax.set_mesh(mesh):
        jax.jit(jax.vmap(ends)).lower(*sharded(data, None, "rows"))
