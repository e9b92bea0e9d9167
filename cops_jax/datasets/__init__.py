"""The paper's car data. CREDITS.md, beside this file, says where it comes from."""

from cops_jax.datasets._cars import load_cars

__all__ = ["load_cars"]
