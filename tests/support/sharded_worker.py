"""Bands on arrays that are sharded over two devices. Run by test_transforms.py."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import cops_jax as cops
from cops_jax import Sets, diagnostics, learned, online, scores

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


def tents(x):
    return learned.Curves(np.array([-1, 0.5, 2], "float32"), jnp.stack([0 * x, 1 + x, 0 * x], axis=1))


def check_queries_stay_sharded(x, y):
    halves = cops.uniform_bins(0, 1, 2)
    band = cops.fit(x, y, halves, 0.3)
    ranks = scores.fit(y, x, halves)
    of_tents = learned.fit(tents(x), y, x, halves)

    def looked_up(x):
        return cops.predict(band, x).lower, scores.threshold(ranks, x)

    def answers(x, y):
        others = learned.predict(of_tents, tents(x), x).upper, scores.p_values(ranks, y, x), Sets.between(x, y).length
        return *looked_up(x), *others

    for kind in (AxisType.Auto, AxisType.Explicit):
        mesh = jax.make_mesh((2,), ("rows",), axis_types=(kind,))
        rows = jax.device_put([x, y], NamedSharding(mesh, PartitionSpec("rows")))
        assert "all-gather" not in jax.jit(looked_up).lower(rows[0]).compile().as_text()
        by_shard = jax.shard_map(answers, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=PartitionSpec("rows"))
        for call in (answers, jax.jit(answers if kind == AxisType.Explicit else by_shard)):
            for found, expected in zip(call(*rows), answers(x, y), strict=True):
                assert len(found.addressable_shards[0].data) == len(x) // 2
                np.testing.assert_allclose(found, expected, atol=0.003)


def check_shard_map_knows_what_varies(x, y):
    mesh = jax.make_mesh((2,), ("rows",), axis_types=(AxisType.Auto,))
    halves = cops.uniform_bins(0, 1, 2)

    def traced(function, out):
        return jax.eval_shape(jax.shard_map(function, mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=out), x, y)

    def everything(x, y):
        weighted = cops.predict(cops.fit(x, y, halves, weights=x), x, weights=x)
        mixtures = learned.Mixtures([1.0], x[:, None, None] * np.ones((1, 1, 9), "float32"), [np.eye(9)])
        return (
            all_else(x, y),
            diagnostics.summary(weighted, y).median_length[None],
            online.backtest(None, y, x).sets,
            mixtures.sets(scores.threshold(scores.fit(y), delta=0.1)).box,
            jax.grad(lambda y: cops.predict(cops.fit(x, y, halves), x).length.sum() + tents(x).sets(-y).length.sum())(
                y
            ),
        )

    traced(everything, PartitionSpec("rows"))
    with pytest.raises(ValueError, match="replicat"):  # Each shard would have a band of its own rows.
        traced(lambda x, y: cops.fit(x, y, halves, 0.3), PartitionSpec())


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
    check_queries_stay_sharded(*data[:, 0])
    check_shard_map_knows_what_varies(*data[:, 0])
