"""A mixture of Student components whose means are linear in some terms, by expectation and maximisation."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from cops_jax._base.inputs import AnyArray

DF = 8.0

_RIDGE = 2.0  # rows' worth of a prior that a component's mean does not move with the terms


def log_student(apart: np.ndarray, roots: AnyArray) -> tuple[np.ndarray, np.ndarray]:
    """The log density and the square distance of points [K, n, d] from components with lower roots [K, d, d]."""
    squares = ((apart @ np.linalg.inv(roots).swapaxes(-1, -2)) ** 2).sum(axis=-1)
    outputs = apart.shape[-1]
    log_height = math.lgamma((DF + outputs) / 2) - math.lgamma(DF / 2) - outputs / 2 * math.log(DF * math.pi)
    log_scale = np.log(np.diagonal(roots, axis1=-2, axis2=-1)).sum(axis=-1, keepdims=True)
    return log_height - log_scale - (DF + outputs) / 2 * np.log1p(squares / DF), squares


class Observations(NamedTuple):
    """What a mixture is fitted to."""

    z: np.ndarray  # [n, d]
    terms: np.ndarray  # [n, p]: a constant first
    narrowest: np.ndarray  # [d]: the least deviation of a component


class Responsibilities(NamedTuple):
    """[K, n] The chance that each row came from each component."""

    posterior: np.ndarray
    weights: np.ndarray  # in the maximisation step: the posterior, less for a row in a component's tail


@dataclasses.dataclass(frozen=True)
class Experts:
    """The components. Their weights are for a gate to say."""

    slopes: np.ndarray  # [K, p, d]
    roots: np.ndarray  # [K, d, d]

    @classmethod
    def of(cls, points: Observations, responsibilities: Responsibilities) -> "Experts":
        """The maximisation step: the likeliest components. Each scale is drawn a little toward the pooled one."""
        z, terms, narrowest = points
        outputs = z.shape[1]
        weighted = responsibilities.weights[:, None, :] * terms.T
        ridge = np.diag([1e-9] + [_RIDGE] * (terms.shape[1] - 1))
        slopes = np.linalg.solve(weighted @ terms + ridge, weighted @ z)
        apart = z - terms @ slopes
        scatter = (apart * responsibilities.weights[..., None]).swapaxes(1, 2) @ apart
        rows = responsibilities.posterior.sum(axis=1)[:, None, None]
        pooled = scatter.sum(axis=0) / len(z)
        # The pooled scale is thick where a sheet curves, so it counts for little once a component has many rows.
        prior_rows = 2 * (outputs + 2) ** 2 / (rows + 2 * (outputs + 2))
        scales = (scatter + prior_rows * pooled) / (rows + prior_rows)
        # A rounded output keeps its least deviation, but a component may still be thin along a slant.
        lacking = np.maximum(narrowest**2 - np.diagonal(scales, axis1=1, axis2=2), (narrowest / 8) ** 2)
        floor = lacking + np.diag(pooled) * (1e-9 + (outputs / len(z)) ** 3)
        return cls(slopes, np.linalg.cholesky(scales + floor[:, None] * np.eye(outputs)))

    def responsibilities(self, points: Observations, priors: np.ndarray) -> Responsibilities:
        """The expectation step, given the components' weights [K, n] or [K, 1]."""
        log_density, squares = log_student(points.z - points.terms @ self.slopes, self.roots)
        log_joint = log_density + np.log(priors + 1e-300)
        posterior = np.exp(log_joint - logsumexp(log_joint, axis=0))
        return Responsibilities(posterior, posterior * (DF + points.z.shape[1]) / (DF + squares))


def improved(
    points: Observations, responsibilities: Responsibilities, rounds: int, gate: np.ndarray | None = None
) -> tuple[Experts, Responsibilities]:
    """Run so many rounds of expectation and maximisation, with each row's own weights [K, n] if there is a `gate`."""
    for _ in range(rounds):
        experts = Experts.of(points, responsibilities)
        responsibilities = experts.responsibilities(
            points, responsibilities.posterior.mean(axis=1, keepdims=True) if gate is None else gate
        )
    return experts, responsibilities


def clusters(z: np.ndarray, count: int, seed: int) -> Responsibilities:
    """A start, by a few rounds of k-means from random rows."""
    centres = z[np.random.default_rng(seed).permutation(len(z))[:count]]
    for _ in range(8):
        nearest = ((centres**2).sum(axis=1) - 2 * z @ centres.T).argmin(axis=1)
        posterior = (np.unique(nearest)[:, None] == nearest).astype(float)
        centres = posterior @ z / posterior.sum(axis=1, keepdims=True)
    return Responsibilities(posterior, posterior)
