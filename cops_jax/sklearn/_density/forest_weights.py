"""Kernel densities in which a forest decides how much each training row counts.

A row shares its weight between the two nearest of a few knots. So a leaf need only hold one weight for each knot.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from cops_jax._host.scales import silvermans_rule
from cops_jax.sklearn._density.mixture import Context, Mixture
from cops_jax.sklearn._learning.forests_and_lines import Examples, Forest

_KNOTS = 24
_FOREST_SIZE = 0.4  # beside the centre's
_SMALLEST_LEAF = 5
_NARROWEST = 1e-6


class Neighbourhood(NamedTuple):
    """How near the rows that count must be."""

    of_residual: bool
    leaf: float | None  # rows in a leaf, over the root of their number. None has no forest: all rows count alike.
    bandwidth: float  # as a multiple of Silverman's


@dataclasses.dataclass(frozen=True)
class ForestWeights:
    """The mean of the folds' densities."""

    of_residual: bool
    knots: np.ndarray
    widths: np.ndarray  # of the kernel at each
    overall: np.ndarray  # [knots - 1]: the share of all rows' weight up to each knot
    forests: list[Forest]  # that give the same shares for a row's neighbours

    @classmethod
    def cross_fit(
        cls, context: Context, y: np.ndarray, folds: np.ndarray, near: Neighbourhood, seed: int
    ) -> tuple["ForestWeights", Mixture]:
        """The source, and each row's density by the trees that did not see it."""
        z = context.units(near.of_residual).z(y)
        knots = _knots(z)
        widths = np.maximum(0.6 * np.gradient(knots), near.bandwidth * silvermans_rule(z))
        # Trees that fit these cumulative shares split wherever the distribution changes, in place or in shape.
        shares = np.clip((knots[1:] - z[:, None]) / np.diff(knots), 0, 1)
        examples = Examples(context.inputs(), shares)
        held_out = np.empty(shares.shape)
        forests = []
        for fold in range(folds.max() + 1):
            seen = examples.take((folds != fold) | (folds.max() == 0))
            if near.leaf is None:
                held_out[folds == fold] = seen.y.mean(axis=0)
                continue
            leaf = max(int(near.leaf * len(y) ** 0.5), _SMALLEST_LEAF)
            forests.append(Forest.learn(seen, seed + fold, leaf, _FOREST_SIZE))
            held_out[folds == fold] = forests[-1].predict(examples.x[folds == fold])
        source = cls(near.of_residual, knots, widths, shares.mean(axis=0), forests)
        return source, source._mixture(context, held_out)

    def __call__(self, context: Context) -> Mixture:
        inputs = context.inputs()
        shares = [forest.predict(inputs) for forest in self.forests] or [np.tile(self.overall, (len(inputs), 1))]
        return self._mixture(context, np.mean(shares, axis=0))

    def _mixture(self, context: Context, shares: np.ndarray) -> Mixture:
        units = context.units(self.of_residual)
        weights = np.maximum(np.diff(shares, prepend=0, append=1), 0)
        means = np.broadcast_to(self.knots, weights.shape)
        return Mixture(weights, means, np.maximum(self.widths, units.narrowest[:, None])).in_y(units)


def _knots(z: np.ndarray) -> np.ndarray:
    """Quantiles of z, halfway between those of equal count and those of evenly spaced normal scores."""
    even = np.linspace(0, 1, _KNOTS)
    normal = ndtr((1 - 2 * even) * ndtri(0.25 / len(z)))
    fine = np.linspace(0, 1, 8 * _KNOTS)
    levels = np.interp(even, (fine + np.interp(fine, normal, even)) / 2, fine)
    knots = np.quantile(z, levels, method="nearest")
    knots = knots[np.diff(knots, prepend=-np.inf) > _NARROWEST]
    return knots if len(knots) > 2 else np.array([z.min() - _NARROWEST, z.mean(), z.max() + _NARROWEST])
