"""The scale of a sample, and the bandwidths that follow from it. In NumPy they need no compile."""

import numpy as np

from cops_jax._base import AnyArray


def power_of_two(size: AnyArray) -> AnyArray:
    """The one at or under a size. Dividing by it keeps squares within the range of floats, and rounds nothing."""
    return np.ldexp(0.5, np.frexp(size)[1])


def robust_scale(values: np.ndarray) -> float:
    """The standard deviation, or the like from the quartiles if that is less."""
    if len(values) < 2:
        return 0.0
    lower, upper = np.sort(values)[[len(values) // 4, -1 - len(values) // 4]]
    size = power_of_two(np.abs(values).max())
    deviation = (values / size).std() * size
    return min(deviation, (upper - lower) / 1.349) if upper > lower else deviation


def silvermans_rule(values: np.ndarray, otherwise: float = 0.0) -> float:
    """The bandwidth. If the values have no scale, they take this other one."""
    return 0.9 * (robust_scale(values) or otherwise) * max(len(values), 1) ** -0.2


def resolution_of(values: np.ndarray) -> float:
    """The step to which values were rounded: the median distance from one to the nearest that differs."""
    distinct, place = np.unique(values, return_inverse=True)
    steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return float(np.median(np.minimum(steps[:-1], steps[1:])[place])) if len(distinct) > 1 else 0.0


def rules_of_thumb(z: np.ndarray, labels: np.ndarray, n_bins: int) -> tuple[np.ndarray, float]:
    """Silverman's bandwidth in each bin, and the unit that z was rounded to."""
    overall = robust_scale(z) or (np.abs(z).max() if len(z) == 1 else 1e-3 * np.abs(z).max()) or 1e-3
    parts = np.split(z[np.argsort(labels, kind="stable")], np.cumsum(np.bincount(labels, minlength=n_bins))[:-1])
    return np.array([silvermans_rule(part, overall) for part in parts]), resolution_of(z)
