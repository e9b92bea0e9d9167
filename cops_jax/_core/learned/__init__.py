"""The scores and the level sets of densities that were learned elsewhere. `_core/scores.py` ranks them."""

from cops_jax._core.learned.band import LearnedBand
from cops_jax._core.learned.curve_answers import CurveArrays, curve_scores, curve_sets, curve_ties
from cops_jax._core.learned.curves import Faults, faults
from cops_jax._core.learned.estimates import curves_from_draws, curves_from_histogram, curves_from_quantiles
from cops_jax._core.learned.mixture_answers import (
    LevelSets,
    boxes,
    holds,
    log_volumes,
    mixture_faults,
    mixture_levels,
    mixture_scores,
)
from cops_jax._core.learned.mixtures import MixtureArrays, MixtureFaults
