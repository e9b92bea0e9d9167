"""Distribution-free prediction bands on JAX: Lei and Wasserman's COPS, computed exactly."""

from cops_jax import _compat, _states
from cops_jax._band import Band, fit
from cops_jax._bandwidths import rule_of_thumb, theorem_rates
from cops_jax._kernels import Kernel
from cops_jax._partitions import Partition, edge_bins, label_bins, quantile_bins, uniform_bins
from cops_jax._predict import SmallBinWarning, p_value_grid, p_values, predict
from cops_jax._sets import Sets
from cops_jax._storage import load, save
from cops_jax._sweep.run import sweep
from cops_jax._tuning.tune import Tuned, tune
from cops_jax._version import __version__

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
_compat.serve(_compat.CORE)
