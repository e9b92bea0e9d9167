"""The `cops-jax` command: a thin layer over the library."""
