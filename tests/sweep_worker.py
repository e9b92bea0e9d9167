"""Sweeps that need a process of their own. Run by test_sweep.py."""

import os
import signal
import sys
from pathlib import Path

import jax
import numpy as np

import cops_jax as cops


def experiment(key):
    return {"key": jax.random.key_data(key), "draw": jax.random.normal(key, (3,)), "flag": jax.random.bernoulli(key)}


def band_length(key):
    y = jax.random.normal(key, (40,))
    return {"length": cops.predict(cops.fit(y, y, bandwidth=0.5), 0.0).length}


def die_during_the_third_write():
    real, calls = os.fsync, []

    def fsync(descriptor):
        calls.append(descriptor)
        if len(calls) == 4:  # The first write is the folder's identity.
            os.kill(os.getpid(), signal.SIGKILL)
        real(descriptor)

    os.fsync = fsync


if __name__ == "__main__":
    mode, folder = sys.argv[1], Path(sys.argv[2])
    if mode == "hosts":
        host, address = int(sys.argv[3]), "127.0.0.1:29500"
        jax.distributed.initialize(
            address, 2, host, cluster_detection_method="deactivate", coordinator_bind_address=address
        )
    key = jax.random.key(7)
    if mode == "killed":
        die_during_the_third_write()
        cops.sweep(experiment, key, 23, batch_size=5, folder=folder)
    elif mode == "devices":
        assert jax.device_count() == 3
        np.savez(folder / "out.npz", **cops.sweep(experiment, key, 23, batch_size=7), **cops.sweep(band_length, key, 5))
    else:
        assert jax.device_count() == 4
        # Each host has a folder of its own, as on machines with no shared disk.
        np.savez(folder / f"out{host}.npz", **cops.sweep(experiment, key, 23, batch_size=6, folder=folder / str(host)))
        jax.distributed.shutdown()
