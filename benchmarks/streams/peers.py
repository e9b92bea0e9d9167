"""Online intervals around a given forecast, each written from its paper. Each gives the lower and the upper ends."""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from mapie.regression import TimeSeriesRegressor
from sklearn.dummy import DummyRegressor

ALPHA = 0.1
WARM_UP = 500  # steps that are not scored
WINDOW = 500


class Series(NamedTuple):
    y: np.ndarray
    forecast: np.ndarray
    bin: np.ndarray
    horizon: int

    @property
    def errors(self):
        return self.y - self.forecast


def upper_quantile(scores, left_out):
    rank = math.ceil((1 - left_out) * (len(scores) + 1))
    if not 1 <= rank <= len(scores):
        return math.copysign(np.inf, rank - 1)
    return np.partition(scores, rank - 1)[rank - 1]


def trailing_quantile(series):
    """The plainest method: the quantile of the latest known |errors|."""
    sizes = pd.Series(np.abs(series.errors)).rolling(WINDOW, 1)
    radius = sizes.quantile(1 - ALPHA, interpolation="higher").shift(series.horizon, fill_value=np.inf).to_numpy()
    return series.forecast - radius, series.forecast + radius


def running_scale(series):
    """Of the errors that are known at each step."""
    sizes = pd.Series(np.abs(series.errors))
    blend = 0.75 * sizes.ewm(alpha=0.15).mean() + 0.25 * sizes.ewm(alpha=0.005).mean()
    return blend.shift(series.horizon, fill_value=1).to_numpy() + 1e-12


def adaptive(series, rate=0.005, *, two_tails=False, scaled=False, binned=False):
    """Adaptive conformal inference, by Gibbs and Candes: the level moves by `rate` times (alpha - miss)."""
    scale = running_scale(series) if scaled else np.ones(len(series.y))
    z = series.errors / scale
    groups = series.bin if binned else np.zeros(len(z), int)
    levels = np.full(groups.max() + 1, ALPHA)
    lower = np.full(len(z), -np.inf)
    upper = np.full(len(z), np.inf)
    for step in range(WARM_UP, len(z)):
        known = step - series.horizon
        if known >= WARM_UP:
            levels[groups[known]] += rate * (ALPHA - 1 + (lower[known] <= z[known] <= upper[known]))
        past = z[: known + 1][groups[: known + 1] == groups[step]][-WINDOW:]
        level = levels[groups[step]]
        upper[step] = upper_quantile(past, level / 2) if two_tails else upper_quantile(np.abs(past), level)
        lower[step] = -upper_quantile(-past, level / 2) if two_tails else -upper[step]
    return series.forecast + scale * lower, series.forecast + scale * upper


def dynamically_tuned(series):
    """Their later method: experts with eight rates, weighted by their recent pinball loss."""
    sizes = np.abs(series.errors)
    rates = np.geomspace(0.001, 0.128, 8)
    eagerness = math.sqrt(3 * (math.log(len(rates) * WINDOW) + 2) / WINDOW) / (ALPHA * (1 - ALPHA))
    weights = np.full(len(rates), 1 / len(rates))
    levels = np.full((len(sizes), len(rates)), ALPHA)
    p_values = np.ones(len(sizes))
    radius = np.full(len(sizes), np.inf)
    for step in range(WARM_UP, len(sizes)):
        known = step - series.horizon
        levels[step] = levels[step - 1]
        if known >= WARM_UP:
            gap = p_values[known] - levels[known]
            weights *= np.exp(-eagerness * np.maximum(ALPHA * gap, (ALPHA - 1) * gap))
            weights = 0.999 * weights / weights.sum() + 0.001 / len(rates)
            levels[step] += rates * (ALPHA - (gap <= 0))
        past = sizes[: known + 1][-WINDOW:]
        radius[step] = upper_quantile(past, weights @ levels[step])
        p_values[step] = (np.sum(past >= sizes[step]) + 1) / (len(past) + 1)
    return series.forecast - radius, series.forecast + radius


def tracked(scores, alpha, horizon, rate, integrates):
    """A quantile that follows the scores, by Angelopoulos, Candes and Tibshirani, with their integrator or without."""
    first = scores[: WARM_UP - horizon + 1]
    quantile = np.quantile(first, 1 - alpha)
    found = np.full(len(scores), np.inf)
    excess = 0.0
    for step in range(WARM_UP, len(scores)):
        known = step - horizon
        if known >= WARM_UP:
            surprise = (scores[known] > found[known]) - alpha
            quantile += rate * surprise * np.ptp(scores[: known + 1][-100:])
            excess += surprise
        resolved = max(known + 1 - WARM_UP, 1)
        angle = np.clip(integrates * excess * math.log(resolved) / (5 * resolved), -np.pi / 2, np.pi / 2)
        found[step] = quantile + np.abs(first).max() * math.tan(angle)
    return found


def tracking(series, rate, *, two_tails=False):
    if not two_tails:
        radius = tracked(np.abs(series.errors), ALPHA, series.horizon, rate, integrates=False)
        return series.forecast - radius, series.forecast + radius
    below, above = (tracked(sign * series.errors, ALPHA / 2, series.horizon, rate, integrates=True) for sign in (-1, 1))
    return series.forecast - below, series.forecast + above


def mapie_loop(series):
    """MAPIE's adaptive conformal inference, on the errors, one step ahead."""
    errors = series.errors
    x = np.zeros((len(errors), 1))
    zero = DummyRegressor(strategy="constant", constant=0).fit(x, errors)
    ends = np.full((len(errors), 2), [-np.inf, np.inf])
    with warnings.catch_warnings(action="ignore"):
        model = TimeSeriesRegressor(zero, method="aci", cv="prefit").fit(x[:WARM_UP], errors[:WARM_UP])
        for step in range(WARM_UP, len(errors)):
            ends[step] = model.predict(x[:1], confidence_level=1 - ALPHA, allow_infinite_bounds=True)[1].ravel()
            model.adapt_conformal_inference(x[:1], errors[[step]], gamma=0.005)
            model.update(x[:1], errors[[step]])
    return series.forecast + ends[:, 0], series.forecast + ends[:, 1]


PUBLISHED = [
    adaptive,
    functools.partial(adaptive, rate=0.05),
    functools.partial(adaptive, two_tails=True),
    dynamically_tuned,
    functools.partial(tracking, rate=0.1),
    functools.partial(tracking, rate=0.01),
    functools.partial(tracking, rate=0.1, two_tails=True),
]
WITH_SCALE_AND_BINS = [
    functools.partial(adaptive, scaled=True),
    functools.partial(adaptive, scaled=True, binned=True),
    functools.partial(adaptive, scaled=True, binned=True, two_tails=True),
]
