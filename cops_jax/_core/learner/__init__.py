"""A learner of p(y | x) in pure JAX. Its choices decide only how short the sets are: ranks give the guarantee."""

from cops_jax._core.learner.encoding import Encoding, with_ramps
from cops_jax._core.learner.networks import FOLDS, Ensemble, NetworkWeights, Students, for_means
from cops_jax._core.learner.process import Hyperparameters, Process, fit_hyperparameters, halvings
from cops_jax._core.learner.stack import (
    FITS_MEAN,
    Learner,
    learner_curves,
    steps_for,
    train_closely,
    train_first_round,
    train_learner,
    train_second_round,
)
