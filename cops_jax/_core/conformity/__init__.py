"""The conformity scores: local, joint and conditional. Each is a pytree with the methods of `Score`."""

from cops_jax._core.conformity.interface import Queries, Request, Sample, Score, Solved
from cops_jax._core.conformity.local.derivative import end_tangents
from cops_jax._core.conformity.local.on_lattice import LatticeScore
from cops_jax._core.conformity.local.score import LocalScore, fit_local, fits_on_lattice
from cops_jax._core.conformity.smooth.conditional import ConditionalScore
from cops_jax._core.conformity.smooth.joint import JointScore
from cops_jax._core.conformity.smooth.rankings import is_linear
