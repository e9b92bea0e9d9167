"""A trend m(x). A band that has one ranks the residuals y - m(x), perhaps over a scale s(x), within its bins of x."""

import itertools
from collections.abc import Iterator
from types import ModuleType

from cops_jax._base import in_place, pytree
from cops_jax._base.inputs import AnyArray
from cops_jax._core.level_sets import Sets, unscaled_ends

_FARTHEST = 1e6  # in standard scores, so that no term overflows


@pytree
class Trend:
    """A broken line in each column of x, plus the products of pairs of columns. With z for x in standard scores,

    m(x) = a + sum_j b_j z_j + sum_jk c_jk max(z_j - t_jk, 0) + sum_{i<j} d_ij z_i z_j.
    """

    middle: AnyArray  # [d] of x
    unit: AnyArray  # [d]
    knots: AnyArray  # [d, K]: the t_jk
    coefficients: AnyArray  # in the order of the formula
    scale: "Scale | None" = None

    def __call__(self, x: AnyArray) -> AnyArray:
        """[q] m at each row of x [q, d]."""
        return self._with_error(x)[0]

    def residuals(self, x: AnyArray, y: AnyArray) -> AnyArray:
        """[q] What the band ranks."""
        return in_place(_residuals, y, self(x), 1.0 if self.scale is None else self.scale(x))

    def around(self, of_residuals: Sets, x: AnyArray, bounds: AnyArray) -> Sets:
        """Sets of residuals as sets of y, rounded outward and cut to the bounds."""
        centre, error = self._with_error(x)
        ends = of_residuals.lower, of_residuals.upper
        if self.scale is not None:
            ends = in_place(_stretched, *ends, *self.scale.with_error(x))
        lower, upper = in_place(_moved, *ends, centre, error, bounds)
        return Sets(lower, upper, of_residuals.merged)

    def _with_error(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        return in_place(_summed, x, self.middle, self.unit, self.knots, self.coefficients)


@pytree
class Scale:
    """s(x) = exp(l(x)), for a trend l that is kept within the values that it took on its own rows."""

    logarithm: Trend
    limits: AnyArray  # [2]

    def __call__(self, x: AnyArray) -> AnyArray:
        """[q] s at each row of x [q, d]."""
        return self.with_error(x)[0]

    def with_error(self, x: AnyArray) -> tuple[AnyArray, AnyArray]:
        """s(x), and a bound on its rounding error as a share of itself."""
        return in_place(_exponential, *self.logarithm._with_error(x), self.limits)


def count_terms(columns: int, knots: int) -> int:
    return 1 + columns * (1 + knots) + columns * (columns - 1) // 2


def terms(xp: ModuleType, x: AnyArray, middle: AnyArray, unit: AnyArray, knots: AnyArray) -> Iterator[AnyArray]:
    """What each coefficient multiplies, as [q]."""
    z = [(x[:, j].astype(middle.dtype) - middle[j]) / unit[j] for j in range(len(middle))]
    z = [xp.nan_to_num(column).clip(-_FARTHEST, _FARTHEST) for column in z]
    yield xp.ones_like(z[0])
    yield from z
    for column, own_knots in zip(z, knots, strict=True):
        for knot in own_knots:
            yield xp.maximum(column - knot, 0)
    for first, second in itertools.combinations(z, 2):
        yield first * second


def _summed(
    xp: ModuleType, x: AnyArray, middle: AnyArray, unit: AnyArray, knots: AnyArray, coefficients: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """m(x), and a bound on its rounding error. The sum goes term by term, so that a row's is the same in any batch."""
    total = xp.zeros(len(x), coefficients.dtype)
    size = total
    for coefficient, term in zip(coefficients, terms(xp, x, middle, unit, knots), strict=True):
        total = total + coefficient * term
        size = size + abs(coefficient * term)
    return total, (len(coefficients) + 4) * xp.finfo(size.dtype).eps * size


def _exponential(xp: ModuleType, logarithm: AnyArray, error: AnyArray, limits: AnyArray) -> tuple[AnyArray, AnyArray]:
    return xp.exp(logarithm.clip(limits[0], limits[1])), 2 * xp.minimum(error, 0.1) + 16 * xp.finfo(error.dtype).eps


def _residuals(xp: ModuleType, y: AnyArray, centre: AnyArray, scale: AnyArray) -> AnyArray:
    return (y - centre) / scale


def _stretched(
    xp: ModuleType, lower: AnyArray, upper: AnyArray, scale: AnyArray, error: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """Ends [..., q, slots] times each row's scale, moved outward by its error."""
    scale = xp.broadcast_to(scale[:, None], lower.shape)
    error = xp.broadcast_to(error[:, None], lower.shape)
    return lower * scale * (1 - xp.sign(lower) * error), upper * scale * (1 + xp.sign(upper) * error)


def _moved(
    xp: ModuleType, lower: AnyArray, upper: AnyArray, centre: AnyArray, error: AnyArray, bounds: AnyArray
) -> tuple[AnyArray, AnyArray]:
    """The ends [..., q, slots] of sets of residuals, as ends of sets of y within the bounds."""
    centre = xp.broadcast_to(centre[:, None], lower.shape)
    error = xp.broadcast_to(error[:, None], lower.shape)
    lower, upper = unscaled_ends(xp, lower, upper, centre, 1, error)
    return xp.maximum(lower, bounds[0]), xp.minimum(upper, bounds[1])
