"""Checks of prediction sets on held-out rows. They know that a set can have several pieces.

`report` takes a model, and all others take sets or regions for one alpha. `coverage` and `summary` also work under
`jit` and `vmap`, where they give JAX arrays, and a y that is not finite makes the coverage NaN. The others run in
NumPy.
"""

from cops_jax.diagnostics._checks import (
    Coverage,
    RegionSummary,
    Summary,
    Uniformity,
    coverage,
    coverage_by,
    coverage_by_size,
    summary,
    uniformity,
    worst_slab_coverage,
)
from cops_jax.diagnostics._report import Report, report

__all__ = [
    "Coverage",
    "RegionSummary",
    "Report",
    "Summary",
    "Uniformity",
    "coverage",
    "coverage_by",
    "coverage_by_size",
    "report",
    "summary",
    "uniformity",
    "worst_slab_coverage",
]
