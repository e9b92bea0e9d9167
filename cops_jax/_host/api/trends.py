"""Learning a trend, and telling a user of `tune` who would gain much from one."""

from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax._base import fetch, is_traced
from cops_jax._base.inputs import ArrayLike
from cops_jax._core.bands import Trend
from cops_jax._core.bands.trend import count_terms, terms
from cops_jax._core.tuning.algorithm import Tuned
from cops_jax._host.api.notices import hint

_KNOTS = (0, 1, 3, 7, 15, 31)  # for each column
_ROWS_PER_TERM = 5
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
    columns = x.shape[1]
    shapes = [(knots, products) for knots in _KNOTS for products in (False, True)[:columns]]
    affordable = [shape for shape in shapes if _ROWS_PER_TERM * _free_terms(columns, *shape) <= len(y[some])]
    with np.errstate(all="ignore"):
        fits = [_fit(x[some], y[some], *shape) for shape in affordable or shapes[:1]]
    best = min(fits, key=_cost)
    residuals = y - best.trend(x)
    residuals[some] = best.held_out
    return LearnedTrend(best.trend, residuals)


def _free_terms(columns: int, knots: int, products: bool) -> int:
    return count_terms(columns, knots) if products else 1 + columns * (1 + knots)


def _cost(fit: LearnedTrend) -> float:
    """The mean error, raised a little for each term, since the best of many fits flatters itself."""
    return np.abs(fit.held_out).mean() * (1 + 2 * np.count_nonzero(fit.trend.coefficients) / len(fit.held_out))


def _fit(x: np.ndarray, y: np.ndarray, knots: int, products: bool) -> LearnedTrend:
    """Least squares, reweighted so that large errors count by their size and not its square."""
    middle = np.median(x, axis=0)
    spread = np.abs(x - middle).mean(axis=0)
    unit = np.where(spread > 0, spread, 1)
    places = np.quantile((x - middle) / unit, np.arange(1, knots + 1) / (knots + 1), axis=0).T
    every_term = np.column_stack(list(terms(np, x, middle, unit, places)))
    design = every_term[:, : _free_terms(x.shape[1], knots, products)]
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
    coefficients = np.pad(found, (0, every_term.shape[1] - len(found)))
    coefficients[0] += level
    return LearnedTrend(Trend(middle, unit, places, coefficients), residuals / np.maximum(1 - leverage, 0.05))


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
