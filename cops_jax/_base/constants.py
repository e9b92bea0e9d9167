"""Tables of constants whose bits are the same on every CPU, so that a program's digest is too.

NumPy picks its code for LAPACK, products and functions such as exp by the instruction set, and the last digits differ.
"""

import math
from collections.abc import Callable

import numpy as np


def tabulated(function: Callable[[float], float], values: np.ndarray) -> np.ndarray:
    """One of Python's own functions at each value of a vector."""
    return np.array([function(value) for value in values.tolist()], values.dtype)


def geometric_steps(first: float, last: float, count: int) -> np.ndarray:
    return np.array([first * (last / first) ** (step / (count - 1)) for step in range(count - 1)] + [last])


def matrix_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.array([[math.fsum(row * column) for column in right.T] for row in left])
