"""Old pickles of the core's types, and of public functions and classes by name.

The first release pickled its objects as they were, under the names of private modules. And a pickle of a function or a
class, as in `partial(predict)`, names the module that defined it in any release.
"""

import importlib
from collections.abc import Callable

import numpy as np

from cops_jax._core.bands import Band, Boxes, Labels, Whole
from cops_jax._core.density import Kernel
from cops_jax._core.level_sets import Sets
from cops_jax._core.tuning.algorithm import Tuned
from cops_jax._legacy.names import serve, serve_collector, serve_converter, serve_maker
from cops_jax.pickles import State, restore

# For each release, the module that defined each public name.
_PLACES = [
    {
        "_band": "fit",
        "_bandwidths": "rule_of_thumb theorem_rates",
        "_partitions": "Partition edge_bins label_bins quantile_bins uniform_bins",
        "_predict": "SmallBinWarning p_value_grid p_values predict",
        "_storage": "load save",
        "_sweep.run": "sweep",
        "_tuning.tune": "tune",
    },
    {
        "_api.bandwidths": "rule_of_thumb theorem_rates",
        "_api.bins": "edge_bins label_bins quantile_bins uniform_bins",
        "_api.covariates": "SmallBinWarning",
        "_api.fit": "fit",
        "_api.predict": "p_value_grid p_values predict",
        "_api.tune": "tune",
        "_bands.band": "Band",
        "_bands.partitions": "Partition",
        "_density.kernels": "Kernel",
        "_level_sets.sets": "Sets",
        "_stored.bands": "load save",
        "_tuning.algorithm": "Tuned",
    },
    {  # Only those that have moved since.
        "_core.learned.band": "learned.LearnedBand",
        "_core.learned.curves": "learned.Curves",
        "_core.learned.several.mixtures": "learned.Mixtures",
        "_core.tuning.tuned": "Tuned",
        "_host.api.learned.calls": "learned.fit learned.p_values learned.predict",
        "_host.api.learned.regions": "learned.Regions",
        "_host.stored.bands": "load save",
    },
]

# A band of the first release is fitted again from its rows, so these of its parts need only be unpickled.
_FIRST_PRIVATE_CLASSES = {
    "_scores.base": "Setting",
    "_scores.local": "LocalScore",
    "_scores.smooth": "ConditionalScore JointScore",
    "_sums.sources": "CellSources PointSources",
    "_sums.weighted": "Cloud",
}


def serve_released_names() -> None:
    """Make all these names loadable. Call it once `cops_jax` has its public names."""
    for release in _PLACES:
        for module, names in release.items():
            for public in names.split():
                home, _, name = f"cops_jax.{public}".rpartition(".")
                serve(module, name, getattr(importlib.import_module(home), name))
    for module, names in _FIRST_PRIVATE_CLASSES.items():
        for name in names.split():
            serve_collector(module, name)
    serve_converter("_band", "Band", Band, _first_band)
    serve_converter("_kernels", "Kernel", Kernel, _same_fields("cops_jax.Kernel"))
    serve_converter("_partitions", "Boxes", Boxes, _same_fields("cops_jax.Partition", kind="boxes"))
    serve_converter("_partitions", "Labels", Labels, _same_fields("cops_jax.Partition", kind="labels"))
    serve_converter("_sets", "Sets", Sets, lambda old: Sets(**old))  # Sets that were built by hand were not checked.
    serve_converter("_tuning.tune", "Tuned", Tuned, _same_fields("cops_jax.Tuned"))
    serve_maker("_partitions", "Whole", Whole)  # It had no attributes, so a pickle never sets its state.


def _first_band(old: State) -> Band:
    rows = vars(old["_setting"])
    if old["_float64"] and rows["y"].dtype != np.float64:  # JAX has rounded its arrays while unpickling them.
        raise ValueError(
            "This pickle holds a float64 band from cops_jax 0.1.0, and float64 is off here. Turn it on with "
            'jax.config.update("jax_enable_x64", True), and load the pickle again.'
        )
    state = {name: old[name] for name in ("partition", "bounds", "invalid", "score", "columns")}
    state |= {name: rows[name] for name in ("x", "y", "bin", "ranked_in")}
    state |= {"bandwidth": rows["h"], "x_bandwidth": rows["x_h"], "kernel": rows["given_kernel"]}
    return restore("cops_jax.Band", 1, state)


def _same_fields(name: str, **more: str) -> Callable[[State], object]:
    """The reader of a type whose plain state is its old attributes, less their leading underscores."""
    return lambda old: restore(name, 1, {field.lstrip("_"): value for field, value in old.items()} | more)
