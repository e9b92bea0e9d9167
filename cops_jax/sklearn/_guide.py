"""A centre and a spread for y, learned on the tuning half alone."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from sklearn.ensemble import ExtraTreesRegressor, HistGradientBoostingRegressor
from sklearn.linear_model import RidgeCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

_TREES = 100
_FEWEST_ROWS = 8
_SMALLEST_SPREAD = 0.02  # as a share of the mean


class Forecast(NamedTuple):
    """For each row."""

    centre: np.ndarray
    spread: np.ndarray  # positive


def built_in_model(rows: int) -> Any:
    """Models that need no tuning: a forest for a small table, and boosted trees for a large one."""
    if rows < 2000:
        return make_pipeline(StandardScaler(), ExtraTreesRegressor(_TREES // 4, min_samples_leaf=2, max_features=0.7))
    return HistGradientBoostingRegressor(max_iter=300, early_stopping=True)


def _forest(features: np.ndarray, target: np.ndarray, leaf: int, seed: int) -> tuple[Any, np.ndarray]:
    """A forest, and each row's prediction by the trees that did not see it."""
    trees = _TREES if len(target) < 10_000 else _TREES // 2
    leaf = max(leaf, len(target) // 20_000)
    forest = ExtraTreesRegressor(trees, min_samples_leaf=leaf, bootstrap=True, oob_score=True, random_state=seed)
    return forest.fit(features, target), forest.oob_prediction_


def _line(features: np.ndarray, target: np.ndarray) -> tuple[Any, np.ndarray]:
    """A ridge regression, and each row's leave-one-out prediction."""
    penalties = np.geomspace(0.1, 1e4, 11)
    line = RidgeCV(penalties, scoring="neg_mean_squared_error", store_cv_results=True).fit(features, target)
    return line, line.cv_results_[:, np.argmin(np.abs(penalties - line.alpha_))]


@dataclasses.dataclass(frozen=True)
class Guide:
    """A centre and a spread, from the covariates and the model's prediction.

    The centre is the prediction plus a blend of three adjustments: a forest on the residuals, a
    forest on y and a line on y. Their weights come from held-out residuals, so a model that leaves
    nothing to explain is left as it is. The spread is a forest on the size of the remaining residual.
    """

    middle: np.ndarray  # Trees work in float32, so the covariates and y are standardised first.
    unit: np.ndarray
    adjustments: tuple[tuple[str, float, Any], ...] = ()
    spread: Any = None

    @classmethod
    def learn(
        cls, numbers: np.ndarray, prediction: np.ndarray, y: np.ndarray, seed: int, *, adjust: bool
    ) -> tuple["Guide", Forecast]:
        """The guide, and its forecast for each of these rows as if it had not seen that row."""
        table = np.column_stack([numbers, y])
        guide = cls(table.mean(axis=0), np.where(table.std(axis=0) > 0, table.std(axis=0), 1))
        if len(y) < _FEWEST_ROWS:
            return guide, guide(numbers, prediction)
        features, residual = guide._features(numbers, prediction), (y - prediction) / guide.unit[-1]
        shift = np.zeros(len(y))
        if adjust:
            x, given = features[:, :-1], features[:, -1]
            fits = {
                "residual": _forest(features, residual, 2, seed),
                "forest": _forest(x, given + residual, 2, seed + 1),
                "line": _line(x, given + residual),
            }
            moves = np.column_stack([held_out - given * (kind != "residual") for kind, (_, held_out) in fits.items()])
            weights = nnls(moves, residual)[0]
            weights /= max(weights.sum(), 1)
            kept = tuple((kind, w, model) for (kind, (model, _)), w in zip(fits.items(), weights, strict=True) if w > 0)
            guide, shift = dataclasses.replace(guide, adjustments=kept), moves @ weights
        centre, size = prediction + guide.unit[-1] * shift, np.abs(residual - shift)
        spread, held_out = _forest(guide._features(numbers, centre), size / (size.mean() or 1), 6, seed + 2)
        return dataclasses.replace(guide, spread=spread), Forecast(centre, held_out + _SMALLEST_SPREAD)

    def _features(self, numbers: np.ndarray, centre: np.ndarray) -> np.ndarray:
        return np.clip((np.column_stack([numbers, centre]) - self.middle) / self.unit, -1e6, 1e6)

    def __call__(self, numbers: np.ndarray, prediction: np.ndarray) -> Forecast:
        features, centre = self._features(numbers, prediction), prediction.copy()
        for kind, weight, model in self.adjustments:
            move = model.predict(features) if kind == "residual" else model.predict(features[:, :-1]) - features[:, -1]
            centre += self.unit[-1] * weight * move
        if self.spread is None:
            return Forecast(centre, np.ones(len(centre)))
        return Forecast(centre, self.spread.predict(self._features(numbers, centre)) + _SMALLEST_SPREAD)
