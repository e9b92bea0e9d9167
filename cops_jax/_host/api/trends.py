"""Learning a trend and its scale, and telling a user of `tune` who would gain much from one."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax._base import fetch, is_traced
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.bands import Scale, Trend
from cops_jax._core.bands.trend import count_terms, terms
from cops_jax._core.tuning.algorithm import Tuned
from cops_jax._host.api.notices import hint

_KNOTS = (0, 1, 3, 7, 15, 31)  # for each column
_ROWS_PER_TERM = 5
_ROWS_PER_TERM_OF_A_SCALE = 15
_SMALLEST_SCALE = 0.02  # as a share of the mean
_LARGEST_RATIO = 6
_PRICE_OF_A_TERM = 1.5  # times Akaike's
_TERMS_FOR_ANY_SCALE = 1.5  # added to each but the constant one, which has many rivals
_MOST_ROWS = 8192
_ROWS_FOR_A_HINT = range(20, 200)  # More would slow a small call.
_GAIN_FOR_A_HINT = 2.5
_LARGEST = 1e300  # Sums of larger values can overflow.


class LearnedTrend(NamedTuple):
    trend: Trend
    held_out: np.ndarray  # each row's residual from a fit without it


def learn_trend(x: np.ndarray, y: np.ndarray) -> LearnedTrend:
    """The trend that best predicts a row that is left out. x [n, d] and y are finite float64."""
    some = slice(None, None, len(y) // _MOST_ROWS + 1)
    with np.errstate(all="ignore"):
        fits = [_fit(x[some], y[some], *shape) for shape in _shapes(x[some], _ROWS_PER_TERM)]
    best = min(fits, key=_cost)
    residuals = y - best.trend(x)
    residuals[some] = best.held_out
    return LearnedTrend(best.trend, residuals)


def learn_scale(x: np.ndarray, residuals: np.ndarray, *, last_is_optional: bool = False) -> Scale:
    """The expected size of a residual over its mean, by a gamma regression. It is 1 unless the rows show more.

    Without an optional last column, the rows afford more knots in the others.
    """
    some = slice(None, None, len(x) // _MOST_ROWS + 1)
    x = x[some]
    sizes = np.abs(residuals[some])
    sizes = sizes / (sizes.mean() or 1) + _SMALLEST_SCALE
    bases = [_basis(x, *shape) for shape in _shapes(x, _ROWS_PER_TERM_OF_A_SCALE)]
    if last_is_optional:
        without = np.pad(x[:, :-1], [(0, 0), (0, 1)])
        bases += [_basis(without, *shape) for shape in _shapes(x[:, :-1], _ROWS_PER_TERM_OF_A_SCALE)]
    line, design = bases[0]
    fits = [_fit_scale(*basis, sizes) for basis in [(line, design[:, :1]), *bases]]
    _, logarithm = min(fits, key=lambda fit: fit[0])
    logarithm.coefficients[0] -= np.log(np.exp(logarithm(x)).mean())
    return Scale(logarithm, np.array([logarithm(x).min(), logarithm(x).max()]))


def _fit_scale(blank: Trend, design: np.ndarray, sizes: np.ndarray) -> tuple[float, Trend]:
    """Akaike's criterion and log s, by Fisher's scoring. No row counts as over `_LARGEST_RATIO` times its scale."""
    solver = np.linalg.pinv(design, rcond=1e-6)
    found = np.zeros(design.shape[1])
    for _ in range(30):
        ratios = sizes * np.exp(-design @ found)
        found += 0.7 * solver @ (np.minimum(ratios, _LARGEST_RATIO) - 1)
    logs = design @ found
    ratios = sizes * np.exp(-logs)
    counted = np.minimum(ratios, _LARGEST_RATIO)
    loss = np.sum(logs + counted + _LARGEST_RATIO * np.log(ratios / counted))
    counted_terms = (design * solver.T).sum() + (design.shape[1] > 1) * _TERMS_FOR_ANY_SCALE
    price = _PRICE_OF_A_TERM * counted.var() * counted_terms
    return loss + price, _with_coefficients(blank, found)


def _shapes(x: np.ndarray, rows_per_term: int) -> list[tuple[int, bool]]:
    """The numbers of knots, with and without products, that so many rows afford; and at least a plain line."""
    columns = x.shape[1]
    shapes = [(knots, products) for knots in _KNOTS for products in (False, True)[:columns]]
    return [shape for shape in shapes if rows_per_term * _free_terms(columns, *shape) <= len(x)] or shapes[:1]


def _basis(x: np.ndarray, knots: int, products: bool) -> tuple[Trend, np.ndarray]:
    """A trend that is 0, and the terms [n, free] that are to be fitted."""
    middle = np.median(x, axis=0)
    spread = np.abs(x - middle).mean(axis=0)
    unit = np.where(spread > 0, spread, 1)
    places = np.quantile((x - middle) / unit, np.arange(1, knots + 1) / (knots + 1), axis=0).T
    every_term = np.column_stack(list(terms(np, x, middle, unit, places)))
    blank = Trend(middle, unit, places, np.zeros(every_term.shape[1]))
    return blank, every_term[:, : _free_terms(x.shape[1], knots, products)]


def _with_coefficients(blank: Trend, free: np.ndarray) -> Trend:
    return dataclasses.replace(blank, coefficients=np.pad(free, (0, len(blank.coefficients) - len(free))))


def _free_terms(columns: int, knots: int, products: bool) -> int:
    return count_terms(columns, knots) if products else 1 + columns * (1 + knots)


def _cost(fit: LearnedTrend) -> float:
    """The mean error, raised a little for each term, since the best of many fits flatters itself."""
    return np.abs(fit.held_out).mean() * (1 + 2 * np.count_nonzero(fit.trend.coefficients) / len(fit.held_out))


def _fit(x: np.ndarray, y: np.ndarray, knots: int, products: bool) -> LearnedTrend:
    """Least squares, reweighted so that large errors count by their size and not its square."""
    blank, design = _basis(x, knots, products)
    level = np.median(y)
    weights = np.ones(len(y))
    for _ in range(4):
        weighted = design * weights[:, None]
        solver = weighted @ np.linalg.pinv(design.T @ weighted, rcond=1e-12, hermitian=True)
        found = (y - level) @ solver
        residuals = y - level - design @ found
        weights = 1 / np.maximum(np.abs(residuals) / (2 * np.median(np.abs(residuals)) or np.inf), 1)
    # Without row i, its residual would be r_i / (1 - H_ii), where H is the matrix that maps y to the fit.
    leverage = (design * solver).sum(axis=1)
    found[0] += level
    return LearnedTrend(_with_coefficients(blank, found), residuals / np.maximum(1 - leverage, 0.05))


def hint_at_residuals(tuned: Tuned, x: Any, y: Any, mask: ArrayLike | None, alpha: Any) -> None:
    """Say so if one interval around a trend would be far shorter than the sets that `tune` found."""
    if is_traced(tuned, x, y, mask, alpha):
        return
    rows: Any = range(len(y)) if mask is None else np.flatnonzero(fetch(mask))
    if len(rows) < _ROWS_FOR_A_HINT.start:
        return
    rows = np.asarray(rows[:: len(rows) // _ROWS_FOR_A_HINT.stop + 1])
    x = fetch(x)[rows].astype(np.float64)
    y = fetch(y)[rows].astype(np.float64)
    if max(np.abs(x).max(), np.abs(y).max()) > _LARGEST:
        return
    residuals = learn_trend(x, y).held_out
    possible = 2 * np.quantile(np.abs(residuals), 1 - float(fetch(alpha)))
    found = jax.device_get(tuned.objective).min()
    if 0 < _GAIN_FOR_A_HINT * possible < found < np.inf:
        hint(
            f"y moves much within each bin of x, so these sets are about {found:.3g} long, where sets that rank the "
            f"residuals of a trend could be about {possible:.3g}. For those, use cops_jax.sklearn.COPSRegressor or "
            "`cops-jax fit`, or tune on y minus a prediction of your own. Giving bins= silences this hint."
        )
