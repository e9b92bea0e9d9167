"""Where the public functions and classes lived in earlier releases. A pickle of `partial(predict)` names that place."""

from collections.abc import Mapping
from typing import Any

from cops_jax._host.stored.compat import serve_moved

_FIRST_RELEASE = {
    "_band": ["fit"],
    "_bandwidths": ["rule_of_thumb", "theorem_rates"],
    "_partitions": ["Partition", "edge_bins", "label_bins", "quantile_bins", "uniform_bins"],
    "_predict": ["SmallBinWarning", "p_value_grid", "p_values", "predict"],
    "_storage": ["load", "save"],
    "_sweep.run": ["sweep"],
    "_tuning.tune": ["tune"],
}

_SECOND_RELEASE = {
    "_api.bandwidths": ["rule_of_thumb", "theorem_rates"],
    "_api.bins": ["edge_bins", "label_bins", "quantile_bins", "uniform_bins"],
    "_api.covariates": ["SmallBinWarning"],
    "_api.fit": ["fit"],
    "_api.predict": ["p_value_grid", "p_values", "predict"],
    "_api.tune": ["tune"],
    "_bands.band": ["Band"],
    "_bands.partitions": ["Partition"],
    "_density.kernels": ["Kernel"],
    "_level_sets.sets": ["Sets"],
    "_stored.bands": ["load", "save"],
    "_tuning.algorithm": ["Tuned"],
}


def serve_old_places(public: Mapping[str, Any]) -> None:
    """Make the objects that `cops_jax` exports loadable from those places."""
    for release in (_FIRST_RELEASE, _SECOND_RELEASE):
        for place, names in release.items():
            serve_moved({f"cops_jax.{place}": {name: public[name] for name in names}})
