"""Exact sets from a density of your own, such as a flow, a mixture network, a histogram head or a sampler.

`Curves` give sets of one output, and `Mixtures` regions of several. Any other `Density` will do too, and `train`
learns one from a table.
The functions are pure, and work under `jit` and `vmap`. `cops_jax.save` and `cops_jax.load` take their bands.
"""

from cops_jax._core.learned import LearnedBand
from cops_jax._host.api.curves import Curves
from cops_jax._host.api.densities import Density
from cops_jax._host.api.learned import fit, p_values, predict
from cops_jax._host.api.mixtures import Mixtures
from cops_jax._host.api.regions import Regions
from cops_jax._host.api.training import TrainedModel, train

__all__ = [
    "Curves",
    "Density",
    "LearnedBand",
    "Mixtures",
    "Regions",
    "TrainedModel",
    "fit",
    "p_values",
    "predict",
    "train",
]
