"""The conformity scores: local, joint and conditional. Each is a pytree with the methods of `Score`."""

from cops_jax._conformity.conditional import ConditionalScore
from cops_jax._conformity.joint import JointScore
from cops_jax._conformity.local import LocalScore
from cops_jax._conformity.local_sets import local_sets
from cops_jax._conformity.score import Queries, Request, Sample, Score
