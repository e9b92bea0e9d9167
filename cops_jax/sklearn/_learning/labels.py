"""Learning what each of many labels says about y, from the training rows alone.

It is a mixed model, fitted by backfitting: trees explain what they can by the other columns, and each label gets a
shrunken line or curve through its rows' residuals. A training row's effect comes from the other folds, so that the
learners after it see effects as noisy as a new row's.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from cops_jax._host.threads import in_turn
from cops_jax.sklearn._learning.built_in_model import fit_boosting
from cops_jax.sklearn._learning.forests_and_lines import Examples
from cops_jax.sklearn._learning.point_models import boosting_in_one_thread
from cops_jax.sklearn._learning.standard_scores import Features, standardised, unit_of
from cops_jax.sklearn._reading.label_effects import LabelEffects, terms_along, with_their_sum

_ROUNDS = 3
_PENALTIES = 0.01, 0.1, 0.4, 1.5, 6.0, 25.0, np.inf  # Each is worth so many rows with no effect.
_LEAST_GAIN = 0.01  # as a share of the squared residuals. A column that gains less, such as names, gets no effects.
_ROWS_FOR_A_CURVE = 5  # of a label, on average
_FARTHEST = 10  # in standard scores


class _LabelLines(NamedTuple):
    lines: np.ndarray  # [labels, terms], from all training rows
    held_out: np.ndarray  # [n]: each row's effect, from the other folds


def learn_label_effects(
    examples: Examples, labels: Mapping[Any, np.ndarray], is_other: np.ndarray, folds: np.ndarray
) -> tuple[LabelEffects, np.ndarray] | None:
    """The effects on one output, and the training rows' columns of them; or None if no label says anything.

    `is_other` marks the features that come from other columns than those of the `labels`.
    """
    weights = np.ones(len(folds)) if examples.sample_weight is None else examples.sample_weight
    weights = weights / weights.mean()
    z = standardised(examples.y, examples.y.mean(), unit_of(examples.y)).clip(-_FARTHEST, _FARTHEST)
    distinct = {name: np.unique(column, return_inverse=True) for name, column in labels.items()}
    found: dict[Any, _LabelLines] = {}
    for _ in range(_ROUNDS):
        rest = z - sum(own.held_out for own in found.values())
        effects = _with_no_labels(examples.x, is_other, rest, weights)
        trend = effects.trend(examples.x)
        residuals = z - trend - _by_trees(examples.x[:, is_other], rest - trend, weights, folds)
        for name, (_, codes) in distinct.items():
            others = sum(own.held_out for other, own in found.items() if other != name)
            found.pop(name, None)
            if (lines := _best_lines(codes, trend, residuals - others, weights, folds)) is not None:
                found[name] = lines
        if not found:
            return None
    effects = dataclasses.replace(
        effects,
        labels={name: distinct[name][0].tolist() for name in found},
        lines={name: own.lines for name, own in found.items()},
    )
    return effects, with_their_sum([own.held_out for own in found.values()], trend)


def _with_no_labels(numbers: np.ndarray, is_other: np.ndarray, z: np.ndarray, weights: np.ndarray) -> LabelEffects:
    """Effects that have only their trend, which is a ridge regression on the other columns."""
    features = Features.learn(numbers)
    x = standardised(features.filled(numbers), features.middle, features.unit) * is_other
    weighted = x * weights[:, None]
    slopes = np.linalg.solve(weighted.T @ x + np.eye(x.shape[1]), weighted.T @ z)
    trend = x @ slopes
    return LabelEffects(features.middle, slopes / features.unit, np.array([trend.min(), trend.max()]), {}, {})


@in_turn()
def _by_trees(x: np.ndarray, z: np.ndarray, weights: np.ndarray, folds: np.ndarray) -> np.ndarray:
    """What a few trees find in z, for each row by those of the other half of the folds."""
    found = np.full(len(z), np.average(z, weights=weights))
    for is_unseen in (folds % 2 == 0, folds % 2 == 1):
        if x.size and weights[~is_unseen].any():
            model = HistGradientBoostingRegressor(
                learning_rate=0.2, max_iter=80, max_leaf_nodes=8, early_stopping=False
            )
            model.set_params(random_state=0)
            fitted = fit_boosting(model, x[~is_unseen], z[~is_unseen], weights[~is_unseen])
            with boosting_in_one_thread(model):
                found[is_unseen] = fitted.predict(x[is_unseen])
    return found


def _best_lines(
    codes: np.ndarray, trend: np.ndarray, residuals: np.ndarray, weights: np.ndarray, folds: np.ndarray
) -> _LabelLines | None:
    """Each label's ridge regression of the residuals on the trend, with the penalties that suit held-out rows best."""
    n_labels = codes.max() + 1
    cells = folds * n_labels + codes
    terms = np.ones(len(trend)), trend, trend**2, residuals, trend * residuals
    by_fold = np.stack([np.bincount(cells, weights * term, (folds.max() + 1) * n_labels) for term in terms])
    by_fold = by_fold.reshape(len(terms), -1, n_labels)
    totals = by_fold.sum(axis=1)
    without_fold = (totals[:, None] - by_fold).reshape(len(terms), -1)
    variance = trend.var() or 1.0

    def held_out(penalties: tuple[float, float]) -> np.ndarray:
        level, slope = _ridge_lines(without_fold, penalties[0], penalties[1] * variance)[cells].T
        return level + slope * trend

    def error(effects: np.ndarray | float) -> float:
        return float(weights @ (residuals - effects) ** 2)

    best = min(itertools.product(_PENALTIES[:-1], _PENALTIES), key=lambda penalties: error(held_out(penalties)))
    if error(held_out(best)) >= (1 - _LEAST_GAIN) * error(0.0):
        return None
    lines = _LabelLines(_ridge_lines(totals, best[0], best[1] * variance), held_out(best))
    if len(codes) < _ROWS_FOR_A_CURVE * n_labels:
        return lines
    penalties = [best[0], min(best[1], _PENALTIES[-2]) * variance]
    curves = min(_curves(codes, trend, residuals, weights, folds, penalties), key=lambda own: error(own.held_out))
    return curves if error(curves.held_out) < (1 - 2 * _LEAST_GAIN) * error(lines.held_out) else lines


def _curves(
    codes: np.ndarray,
    trend: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    folds: np.ndarray,
    of_line: list[float],
) -> Iterator[_LabelLines]:
    """Each label's ridge regression on its line and some bumps, for each penalty of those."""
    terms = terms_along(trend, np.array([trend.min(), trend.max()]))
    count = terms.shape[1]
    # For each fold and label, the sums of each term times each other and times the residual; then those of all others.
    sums = np.zeros((folds.max() + 1, codes.max() + 1, count, count + 1))
    for place, term in enumerate(terms.T):
        np.add.at(sums[:, :, place], (folds, codes), (weights * term)[:, None] * np.column_stack([terms, residuals]))
    totals = sums.sum(axis=0, keepdims=True)
    sums = np.concatenate([totals - sums, totals])
    for of_bumps in _PENALTIES[:-1]:
        penalties = np.diag(np.append(of_line, np.full(count - 2, of_bumps)))
        found = np.linalg.solve(sums[..., :-1] + penalties, sums[..., -1:])[..., 0]
        yield _LabelLines(found[-1], (found[folds, codes] * terms).sum(axis=1))


def _ridge_lines(sums: np.ndarray, of_level: float, of_slope: float) -> np.ndarray:
    """[cells, 2] The level and the slope, from the sums of 1, t, t^2, r and t r."""
    rows, t, squares, r, products = sums
    slope = (products - t * r / (rows + of_level)) / (squares + of_slope - t**2 / (rows + of_level))
    return np.column_stack([(r - slope * t) / (rows + of_level), slope])
