"""A user's kernel function. Stored pickles name it by this module and this name."""

import jax.numpy as jnp


def triangle(u):
    return jnp.maximum(1 - jnp.abs(u), 0)
