"""Ranks within bins for a density that was learned elsewhere. That is split conformal: no candidate moves a score."""

from cops_jax._core.learned.curve_answers import learned_p_values, learned_sets
from cops_jax._core.learned.curves import Curves, Faults, faults, trusted_curves
from cops_jax._core.learned.mixture_answers import (
    LevelSets,
    boxes,
    fit_mixtures,
    holds,
    log_volumes,
    mixture_faults,
    mixture_levels,
    mixture_p_values,
)
from cops_jax._core.learned.mixtures import MixtureFaults, Mixtures, trusted_mixtures
from cops_jax._core.learned.ranks import LearnedBand, fit_curves, sort_scores
