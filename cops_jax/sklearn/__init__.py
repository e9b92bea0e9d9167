"""COPS as a scikit-learn regressor, around any model. Needs the 'sklearn' extra."""

from cops_jax._host.extras import require as _require

_require("sklearn", "sklearn")

from cops_jax.sklearn._estimator import COPSRegressor  # noqa: E402
from cops_jax.sklearn._pickling import first_release as _first_release  # noqa: E402
from cops_jax.sklearn._pickling import second_release as _second_release  # noqa: E402
from cops_jax.sklearn._pickling import state as _state  # noqa: E402
from cops_jax.sklearn._shift import ShiftEstimator  # noqa: E402

__all__ = ["COPSRegressor", "ShiftEstimator"]

# Pickles name the classes by this path.
COPSRegressor.__module__ = __name__
ShiftEstimator.__module__ = __name__

_state.register_fold_models()
_first_release.serve_first_release(COPSRegressor)
_second_release.serve_second_release()
