"""COPS as a scikit-learn regressor, around any model. Needs the 'sklearn' extra."""

from cops_jax._host.extras import require as _require

_require("sklearn", "sklearn")

from cops_jax._legacy import estimators as _legacy  # noqa: E402
from cops_jax.sklearn import _codecs  # noqa: E402
from cops_jax.sklearn._estimator import COPSRegressor  # noqa: E402
from cops_jax.sklearn._shift import ShiftEstimator  # noqa: E402

__all__ = ["COPSRegressor", "ShiftEstimator"]

# Pickles name the classes by this path.
COPSRegressor.__module__ = __name__
ShiftEstimator.__module__ = __name__

_codecs.register_fold_models()
_legacy.serve_released_names(COPSRegressor)
