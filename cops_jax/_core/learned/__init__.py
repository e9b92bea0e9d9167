"""Ranks within bins for a density that was learned elsewhere. That is split conformal: no candidate moves a score."""

from cops_jax._core.learned.answers import learned_p_values, learned_sets
from cops_jax._core.learned.band import LearnedBand, fit_curves, sort_scores
from cops_jax._core.learned.curves import Curves, Faults, faults, trusted_curves
