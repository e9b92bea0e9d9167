"""Step 2 of Algorithm 3 finds the length of the band on the tuning half, for every partition and bandwidth."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from cops_jax._base import sizes
from cops_jax._core.conformity import Request, Sample

_PIECES = 8


class Trials(NamedTuple):
    """The tuning half under each of W partitions, and the bandwidths to try."""

    x: Array  # [m, d]
    y: Array  # [m]: ascending for the local score, and else in a random order
    bins: Array  # [W, m]
    counts: Array  # [W, bins]
    weight: Array  # [m]: what each row counts for in a mean length
    bandwidths: Array  # [W, H, bins] for the local score, and else [H]
    x_bandwidths: Array | None  # [X, d]
    alpha: Array
    bounds: Array

    def request(self, sample: Sample) -> Request:
        """For the exact sets of one trial's sample."""
        return Request(self.alpha, sizes(sample.bin, sample.n_bins), self.bounds, "exact", _PIECES)


class Outcomes(NamedTuple):
    """For each partition, its best bandwidths and what they gave."""

    objective: Array  # [W]: the paper's Q
    lengths: Array  # for all bandwidths
    h: Array  # [W, bins]
    x_h: Array | None  # [W, d]


def shortest(lengths: Array) -> Array:
    """The index of the smallest along axis 0, or the middle one where all are equal."""
    return jnp.where(lengths.min(axis=0) < lengths.max(axis=0), lengths.argmin(axis=0), len(lengths) // 2)
