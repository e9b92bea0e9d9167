"""Several outputs: mixtures as densities, and their level sets as regions."""

from cops_jax._core.learned.several.answers import (
    LevelSets,
    boxes,
    fit_mixtures,
    holds,
    log_volumes,
    mixture_faults,
    mixture_levels,
    mixture_p_values,
)
from cops_jax._core.learned.several.components import MixtureFaults
from cops_jax._core.learned.several.mixtures import Mixtures, trusted_mixtures
