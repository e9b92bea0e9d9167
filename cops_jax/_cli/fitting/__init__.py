"""The steps of `cops-jax fit`: reading a sample, and fitting a band or a model to it."""
