"""COPS as a scikit-learn regressor, around any model. Needs the 'sklearn' extra."""

from cops_jax._host import require as _require
from cops_jax._stored import compat as _compat

_require("sklearn", "sklearn")

from cops_jax.sklearn._estimator import COPSRegressor  # noqa: E402
from cops_jax.sklearn._shift import ShiftEstimator  # noqa: E402

__all__ = ["COPSRegressor", "ShiftEstimator"]

COPSRegressor.__module__ = ShiftEstimator.__module__ = __name__  # Pickles name the classes by this path.
_compat.serve(_compat.ESTIMATOR)
