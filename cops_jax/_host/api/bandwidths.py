"""Bandwidths from formulas, for those who will not split their sample."""

import math
from typing import Any

import numpy as np
from jax import Array

from cops_jax._base import inputs, padded_size, resized
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.bands import column_bandwidths


def rule_of_thumb(values: ArrayLike, *, mask: ArrayLike | None = None) -> Array:
    """Silverman's bandwidth for a vector [n], or one for each column of a matrix [n, d].

    It is 0.9 min(sd, IQR / 1.349) n^(-1 / (4 + d)), and stays positive for constant values.
    For dates and times it is in days. Taken from the rows that are then fitted, it makes the guarantee approximate.

    >>> round(float(rule_of_thumb([1.0, 2.0, 3.0, 4.0, 5.0])), 2)
    0.92
    """
    if (codes := inputs.learn_clocks(values)) is not None:
        values = inputs.encode(values, codes).reshape(np.shape(values))
    array = inputs.as_array("values", values, in_place=True)
    matrix = inputs.as_matrix("values", array, in_place=True)
    if not len(matrix):
        raise ValueError(f"values has shape {array.shape}. Give at least one row.")
    mask = inputs.as_mask("mask", mask, len(matrix), in_place=True)
    inputs.check_finite("values", matrix, mask)
    inputs.check_precision("values", matrix, inputs.float_dtype(matrix), mask)
    rows: Any = inputs.as_floats(matrix), np.ones(len(matrix), bool) if mask is None else mask
    found = column_bandwidths(*resized(rows, padded_size(len(matrix))), dimensions=matrix.shape[1])
    return found if array.ndim == 2 else found.reshape(())


def theorem_rates(n: int, dimensions: int = 1, smoothness: float = 2.0) -> tuple[float, float]:
    """The orders (w, h) of bin width and bandwidth at which the band converges fastest.

    They are w = r_n = (log n / n)^(beta / (beta (d + 2) + 1)) and h = r_n^(1 / beta), where beta is
    the smoothness of p(y | x) in y. The theorem gives no constants: multiply w by a length in x
    and h by one in y. Smoothness above 2 needs the kernel "gaussian4".

    >>> [round(rate, 3) for rate in theorem_rates(1000)]
    [0.241, 0.491]
    """
    n = inputs.as_count("n", n)
    dimensions = inputs.as_count("dimensions", dimensions)
    if n < 2 or not 0 < smoothness < math.inf:
        raise ValueError(f"n must be at least 2 and smoothness positive; got {n} and {smoothness}.")
    rate = (math.log(n) / n) ** (smoothness / (smoothness * (dimensions + 2) + 1))
    return rate, rate ** (1 / smoothness)
