"""Plots in matplotlib. Each draws on `ax`, or on a new axis, and returns it. Needs the 'plot' extra."""

from cops_jax.plot._along import along
from cops_jax.plot._bands import band, p_value_map, rows, sets
from cops_jax.plot._checks import coverage, tuning_surface
from cops_jax.plot._regions import region
from cops_jax.plot._streams import rolling_coverage, stream

__all__ = [
    "along",
    "band",
    "coverage",
    "p_value_map",
    "region",
    "rolling_coverage",
    "rows",
    "sets",
    "stream",
    "tuning_surface",
]
