"""A fitted estimator's answers for several outputs."""

from typing import Any, NoReturn

import numpy as np

from cops_jax import learned
from cops_jax._base import inputs
from cops_jax.sklearn._answering.asking import Answers, point_predictions
from cops_jax.sklearn._outputs.fitted import JointQuestion, JointSplit


class RegionAnswers(Answers):
    """The answers for several outputs."""

    splits: list[JointSplit]

    def sets(self, alpha: Any, max_intervals: int, shift_weights: Any, memberships: Any) -> learned.Regions:
        return self.splits[0].regions(*self._question(alpha, shift_weights, memberships))

    def hulls(self, alpha: Any, shift_weights: Any, memberships: Any) -> np.ndarray:
        box = self.splits[0].boxes(*self._question(alpha, shift_weights, memberships))
        is_empty = box[..., :1] > box[..., 1:]
        if not is_empty.any():
            return box
        return np.where(is_empty, point_predictions(self.splits, self.X).clip(*self.bounds)[..., None], box)

    def _question(
        self, alpha: Any, shift_weights: Any, memberships: Any
    ) -> tuple[JointQuestion, np.ndarray, np.ndarray | None]:
        """The rows, alpha and the weights, checked and as the split takes them."""
        (split,) = self.splits
        self._flags(memberships)
        asked = split.ask(self.X, self.groups)
        weights = self._weights(shift_weights)
        return asked, self._checked_alpha(alpha, split.band, asked.bins, weights), weights

    def p_values(self, y: Any, key: Any, shift_weights: Any, memberships: Any) -> np.ndarray:
        (split,) = self.splits
        self._flags(memberships)
        y = split.outputs.read(y, len(self.groups))
        if key is not None:
            inputs.check_key(key)
        return split.p_values(split.ask(self.X, self.groups), y, key, self._weights(shift_weights))

    def bins(self) -> np.ndarray:
        return self.splits[0].bins(self.X, self.groups)

    def cdf(self, *_: Any) -> NoReturn:
        _refuse("predict_cdf")

    def quantiles(self, *_: Any) -> NoReturn:
        _refuse("predict_quantiles")


def _refuse(method: str) -> NoReturn:
    raise ValueError(
        f"{method} has no meaning for several outputs, since their values have no order. Use predict_set or "
        "p_values, or fit one estimator for each output."
    )
