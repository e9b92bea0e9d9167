"""Exact sets from a density of your own, such as a flow, a mixture network or a histogram head.

The functions are pure, and work under `jit` and `vmap`. `cops_jax.save` and `cops_jax.load` take their bands.
"""

from cops_jax._core.learned import Curves, LearnedBand
from cops_jax._host.api.learned import fit, p_values, predict

__all__ = ["Curves", "LearnedBand", "fit", "p_values", "predict"]
