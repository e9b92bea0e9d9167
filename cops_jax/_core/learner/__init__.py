"""A learner of p(y | x) in pure JAX. Its choices decide only how short the sets are: ranks give the guarantee."""

from cops_jax._core.learner.encoding import Encoding
from cops_jax._core.learner.networks import Ensemble, NetworkWeights
from cops_jax._core.learner.process import Hyperparameters, Process
from cops_jax._core.learner.stack import Learner, learner_curves, train_learner
