"""The calls of `cops_jax.learned`."""

from cops_jax._host.api.learned.calls import fit, p_values, predict, predict_quietly
from cops_jax._host.api.learned.mixtures import as_output_bounds
from cops_jax._host.api.learned.regions import Regions
