"""Distribution-free prediction bands on JAX: Lei and Wasserman's COPS, computed exactly."""

from cops_jax._core.bands import Band, Partition
from cops_jax._core.density import Kernel
from cops_jax._core.level_sets import Sets
from cops_jax._core.tuning.algorithm import Tuned
from cops_jax._host.api.bandwidths import rule_of_thumb, theorem_rates
from cops_jax._host.api.bins import edge_bins, label_bins, quantile_bins, uniform_bins
from cops_jax._host.api.covariates import SmallBinWarning
from cops_jax._host.api.fit import fit
from cops_jax._host.api.predict import p_value_grid, p_values, predict
from cops_jax._host.api.tune import tune
from cops_jax._host.stored import states as _states
from cops_jax._host.sweep.run import sweep
from cops_jax._host.version import __version__
from cops_jax._legacy import core as _legacy_core
from cops_jax._saving import load, save

__all__ = [
    "Band",
    "Kernel",
    "Partition",
    "Sets",
    "SmallBinWarning",
    "Tuned",
    "__version__",
    "edge_bins",
    "fit",
    "label_bins",
    "load",
    "p_value_grid",
    "p_values",
    "predict",
    "quantile_bins",
    "rule_of_thumb",
    "save",
    "sweep",
    "theorem_rates",
    "tune",
    "uniform_bins",
]

_states.register_core_types()
_legacy_core.serve_released_names()
