"""Mixing the densities of several sources, for one output or for several.

The first source is a plain one that follows the centre. It is always kept, for rows beyond the training range.
"""

from collections.abc import Sequence
from typing import TypeVar

import jax
import numpy as np

M = TypeVar("M")

_LEAST_SHARE = 0.03


def likeliest_shares(densities: np.ndarray) -> np.ndarray:
    """The shares that make held-out rows most likely, given their densities [rows, sources].

    By expectation and maximisation, each share becomes the mean of its source's part in the rows' densities.
    """
    shares = np.full(densities.shape[1], 1 / densities.shape[1])
    for _ in range(100):
        shares *= (1 / (densities @ shares)) @ densities / len(densities)
    shares[shares < _LEAST_SHARE] = 0
    return shares / shares.sum()


def kept_sources(shares: np.ndarray) -> list[int]:
    """The places of the first source, and of all others that have a share."""
    return [0, *(1 + np.flatnonzero(shares[1:]))]


def faded_shares(shares: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """[rows, sources] As a row's `trust` falls from 1 to 0, all shares pass to the first source."""
    return trust[:, None] * shares + (1 - trust[:, None]) * (np.arange(len(shares)) == 0)


def mixed(mixtures: Sequence[M], shares: np.ndarray) -> M:
    """Join mixtures in shares [rows, mixtures] or [1, mixtures].

    Each is a pytree of arrays [rows, components, ...], of which the first holds the weights.
    """
    weights, *others = zip(*map(jax.tree.leaves, mixtures), strict=True)
    scaled = [shares[:, [place]] * own for place, own in enumerate(weights)]
    joined = [np.concatenate(arrays, axis=1) for arrays in (scaled, *others)]
    return jax.tree.unflatten(jax.tree.structure(mixtures[0]), joined)
