"""Sweeps that need a process of their own. Run by test_sweep.py."""

import os
import re
import signal
import sys
from pathlib import Path

import jax
import numpy as np
from jax.sharding import AxisType, PartitionSpec

import cops_jax as cops


def experiment(key):
    return {"key": jax.random.key_data(key), "draw": jax.random.normal(key, (3,)), "flag": jax.random.bernoulli(key)}


def band_length(key):
    y = jax.random.normal(key, (40,))
    return {"length": cops.predict(cops.fit(y, y, bandwidth=0.5), 0.0).length}


def keys_under_a_mesh(kind):
    """Each replication's key, from experiments that hold no array, a replicated one and a sharded one."""
    with jax.set_mesh(jax.make_mesh((3,), ("rows",), axis_types=(kind,))):
        key = jax.random.key(7)
        zeros = jax.numpy.zeros(3, "uint32")
        return [
            cops.sweep(lambda key, held=held: jax.random.key_data(key) + jax.numpy.sum(held), key, 23)
            for held in (np.uint32(0), zeros, jax.device_put(zeros, PartitionSpec("rows")))
        ]


def refusals(host):
    """What `sweep` names when the hosts are given different arguments."""
    same = {"key": jax.random.key(7), "replications": 8, "settings": {"shift": [0.0]}, "batch_size": 4}
    same["experiment"] = lambda key, shift: jax.random.normal(key) + shift
    for change in (
        {"key": jax.random.key(host)},
        {"settings": {"shift": [float(host)]}},
        {"experiment": lambda key, shift: jax.random.normal(key) + host},
        {"replications": 7 + host},
    ):
        try:
            cops.sweep(**same | change)
        except ValueError as error:
            yield re.match(r"The hosts differ in the (.*?)\.", str(error))[1]


def die_during_the_third_write():
    real = os.fsync
    calls = []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 4:  # The first write is the folder's identity.
            os.kill(os.getpid(), signal.SIGKILL)
        real(descriptor)

    os.fsync = fsync


if __name__ == "__main__":
    mode = sys.argv[1]
    folder = Path(sys.argv[2])
    if mode == "hosts":
        host = int(sys.argv[3])
        address = "127.0.0.1:29500"
        jax.distributed.initialize(
            address, 2, host, cluster_detection_method="deactivate", coordinator_bind_address=address
        )
    key = jax.random.key(7)
    if mode == "killed":
        die_during_the_third_write()
        cops.sweep(experiment, key, 23, batch_size=5, folder=folder)
    elif mode == "devices":
        assert jax.device_count() == 3
        found = cops.sweep(experiment, key, 23, batch_size=7) | cops.sweep(band_length, key, 5)
        meshed = keys_under_a_mesh(AxisType.Explicit) + keys_under_a_mesh(AxisType.Auto)
        np.savez(folder / "out.npz", **found, meshed=meshed)
    else:
        assert jax.device_count() == 4
        # Each host has a folder of its own, as on machines with no shared disk.
        found = cops.sweep(experiment, key, 23, batch_size=6, folder=folder / str(host))
        np.savez(folder / f"out{host}.npz", **found, refused=list(refusals(host)))
        jax.distributed.shutdown()
