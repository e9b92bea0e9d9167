"""Models with known densities, and measures of how near a band comes to the best possible."""

from cops_jax.simulation._linear import linear_band
from cops_jax.simulation._models import MODELS, Model
from cops_jax.simulation._study import Comparison, CoverageStudy, coverage_study
from cops_jax.simulation._truth import conditional_coverage, oracle, symmetric_difference

__all__ = [
    "MODELS",
    "Comparison",
    "CoverageStudy",
    "Model",
    "conditional_coverage",
    "coverage_study",
    "linear_band",
    "oracle",
    "symmetric_difference",
]
