"""What the hosts of one sweep tell each other. With one host, nothing is sent."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from cops_jax._host.files import digest


class Hosts:
    """The processes that own these devices. The owner of the first leads."""

    def __init__(self, devices: tuple[jax.Device, ...]) -> None:
        self.devices = devices
        self.leads = devices[0].process_index == jax.process_index()
        self.several = len({device.process_index for device in devices}) > 1

    def check_agreement(self, given: dict[str, Any]) -> None:
        """Raise on every host unless all were given the same."""
        if not self.several:
            return
        ours = np.array([list(bytes.fromhex(digest(repr(value)))) for value in given.values()], np.uint8)
        mesh = Mesh(np.array(self.devices), ("devices",))
        split = NamedSharding(mesh, PartitionSpec("devices"))
        shared = NamedSharding(mesh, PartitionSpec())
        rows = jax.make_array_from_callback((mesh.size, *ours.shape), split, lambda _: ours[None])
        everyones = np.asarray(jax.jit(_unchanged, out_shardings=shared)(rows).addressable_data(0))
        differing = [name for name, same in zip(given, (everyones == ours).all(axis=(0, 2)), strict=True) if not same]
        if differing:
            raise ValueError(
                f"The hosts differ in the {' and '.join(differing)}. Call sweep with the same arguments on every "
                "host; it gives each replication its own key."
            )

    def share(self, array: np.ndarray) -> np.ndarray:
        """Overwrite the array with the leader's."""
        if self.several and array.size:
            from jax.experimental import multihost_utils

            raw = array.reshape(-1).view(np.uint8)
            with jax.numpy_dtype_promotion("standard"):
                raw[:] = multihost_utils.broadcast_one_to_all(raw, is_source=self.leads)
        return array

    def on_leader(self, action: Callable[[], Any]) -> Any:
        """Act on the leader alone. If that raises, the others raise too, and do not wait."""
        failed = True
        try:
            outcome = action() if self.leads else None
            failed = False
        finally:
            if self.share(np.array([failed]))[0] and not self.leads:
                raise ValueError("The leading host could not resume from the folder. See its error.")
        return outcome


def _unchanged(rows: jax.Array) -> jax.Array:
    return rows
