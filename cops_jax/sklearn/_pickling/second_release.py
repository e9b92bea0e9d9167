"""The private names in pickles of the second release.

Its estimators hold plain state. But the built-in model's `estimators_`, if pickled by themselves, name these classes.
"""

from cops_jax._host.stored import compat
from cops_jax.sklearn._learning.centre import Centre, Member
from cops_jax.sklearn._learning.forecaster import Forecaster
from cops_jax.sklearn._learning.networks import Networks
from cops_jax.sklearn._learning.point_models import Models
from cops_jax.sklearn._learning.predictor import FoldModel, Predictor
from cops_jax.sklearn._learning.spread import Spread
from cops_jax.sklearn._learning.standard_scores import Features
from cops_jax.sklearn._reading.layout import Columns


def serve_second_release() -> None:
    """Make those names loadable. A field that one of these classes gains needs a plain default."""
    compat.serve_moved(
        {
            "cops_jax.sklearn._centre": {"Centre": Centre, "Member": Member},
            "cops_jax.sklearn._columns": {"Columns": Columns},
            "cops_jax.sklearn._features": {"Features": Features},
            "cops_jax.sklearn._fitted": {"_Adjusted": FoldModel, "Predictor": Predictor},
            "cops_jax.sklearn._forecast": {"Forecaster": Forecaster},
            "cops_jax.sklearn._models": {"Models": Models},
            "cops_jax.sklearn._network": {"Networks": Networks},
            "cops_jax.sklearn._spread": {"Spread": Spread},
        }
    )
