"""Ranks of any score that was trained on other rows, within bins of x: split conformal prediction.

The functions are pure, and work under `jit`, `vmap` and `grad`. `cops_jax.save` and `cops_jax.load` take their ranks.
"""

from cops_jax._core.scores import Ranks
from cops_jax._host.api.scores import fit, p_values, threshold

__all__ = ["Ranks", "fit", "p_values", "threshold"]
