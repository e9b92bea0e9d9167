"""JAX settings under which host-side code must still work."""

import contextlib

import jax


@contextlib.contextmanager
def awkward_jax():
    """A mesh, strict modes, and a default device on which nothing can run, as it is not there."""
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), axis_types=(jax.sharding.AxisType.Explicit,))
    with (
        jax.set_mesh(mesh),
        jax.default_device("tpu"),
        jax.transfer_guard("disallow"),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        yield
