"""Exact sets from a density of your own, such as a flow, a mixture network or a histogram head.

`Curves` give sets of one output, and `Mixtures` regions of several.
The functions are pure, and work under `jit` and `vmap`. `cops_jax.save` and `cops_jax.load` take their bands.
"""

from cops_jax._core.learned import Curves, LearnedBand, Mixtures
from cops_jax._host.api.learned import fit, p_values, predict
from cops_jax._host.api.regions import Regions

__all__ = ["Curves", "LearnedBand", "Mixtures", "Regions", "fit", "p_values", "predict"]
