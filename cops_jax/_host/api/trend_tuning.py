"""Tuning for a user who chooses no score. Unlike `tune`, it may rank residuals, and it prefers sets of one piece.

Every choice sees only the tuning half, so coverage holds within each bin of x either way.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax._base.inputs import ArrayLike
from cops_jax._core.bands import Band, Trend
from cops_jax._core.tuning.algorithm import Tuned
from cops_jax._core.tuning.candidates import MULTIPLES, default_bins
from cops_jax._host.api.covariates import read_x
from cops_jax._host.api.fit import fit
from cops_jax._host.api.trends import learn_scale, learn_trend
from cops_jax._host.api.tune import tune
from cops_jax._host.scales import resolution_of, rules_of_thumb, silvermans_rule

_MOST_TUNING_ROWS = 2**17  # More would cost seconds, and hardly change the choice.
_LEAST_GAIN = 0.05  # from a trend, as a share of the length, beyond what chance gives
_MISSES_ALONG_A_CURVE = 12  # among each bin's ranked rows. With fewer, a band over one column jumps where bins meet.
_CHANCE_GAIN = 8  # Among n rows, a narrow bandwidth is often shorter by a share of this / n, by chance alone.
_WIDE = 1.5  # as a multiple of the rule of thumb. A narrower bandwidth often cuts one mode into pieces.
_PRICE_OF_ONE_PIECE = 1.2  # the most, as a ratio of lengths. A wide bandwidth spills far past a pile of equal y.


class TunedBand(NamedTuple):
    """What `tune_around_trend` gives."""

    band: Band
    trend: Trend  # for the point prediction, whether or not the band ranks its residuals
    gain: float  # how many times as long the sets would be if it did not
    tuning: np.ndarray  # [n] bool: the rows that made every choice


def tune_around_trend(
    x: Any, y: np.ndarray, alpha: float, seed: int, given_score: str | None, bounds: tuple[float, float] | None
) -> TunedBand:
    """Tune on a frame x, in float64, which the caller has turned on. A `given_score` leaves all to `tune`."""
    score = given_score or "local"
    n_tuning = min(len(y) // 2, _MOST_TUNING_ROWS)
    own_split = None
    if given_score is None or len(y) > 2 * _MOST_TUNING_ROWS:
        own_split = np.random.default_rng(seed).permutation(len(y)) >= n_tuning

    candidates = _candidate_bins(n_tuning, x.shape[1], score)

    def tuned_on(response: np.ndarray, bins: list[int], **options: Any) -> Tuned:
        return tune(jax.random.key(seed), x, response, alpha, bins, score=score, ranked=own_split, **options)

    of_y = tuned_on(y, candidates, bounds=bounds)
    tuning = ~np.asarray(of_y.ranked)
    numbers = np.asarray(read_x(of_y.band, x, stacklevel=1))
    trend, held_out = learn_trend(numbers[tuning], y[tuning])
    if given_score is not None:
        return TunedBand(of_y.band, trend, 1, tuning)

    scale = learn_scale(numbers[tuning], held_out)
    scales = scale(numbers[tuning])
    scaled = dataclasses.replace(trend, scale=scale if np.ptp(scales) else None)
    residuals = scaled.residuals(numbers, y)
    residuals[tuning] = held_out / scales
    is_curve = x.shape[1] == 1 and (scaled.scale is not None or _is_real(held_out, y[tuning]))
    if is_curve:
        candidates = [count for count in candidates if count * _MISSES_ALONG_A_CURVE <= alpha * np.sum(~tuning)] or [1]

    # Residuals hide the step to which y was rounded. A bandwidth under it would give a comb.
    step = resolution_of(y[tuning])
    own_step = step / np.median(scales)
    least = own_step / (silvermans_rule(residuals[tuning]) or np.inf)
    of_residuals = tuned_on(residuals, candidates, multiples=np.maximum(MULTIPLES, least))
    # A trend costs the guarantee no bin, but for those that would make a curve jump.
    finer = of_y if int(of_residuals.bins) < int(of_y.bins) <= max(candidates) else of_residuals
    with np.errstate(all="ignore"):
        gain = _of_candidate(of_y.objective, of_y) / _of_candidate(of_residuals.objective, finer)
    clearly = 1 + _LEAST_GAIN + n_tuning**-0.5
    if not gain > (1 / clearly if is_curve else clearly):
        return TunedBand(_smoothed(of_y, of_y, x, y, step, alpha), trend, 1, tuning)
    band = _smoothed(of_residuals, finer, x, residuals, own_step, alpha)
    return TunedBand(dataclasses.replace(band, bounds=of_y.band.bounds, _trend=scaled), trend, float(gain), tuning)


def _is_real(held_out: np.ndarray, y: np.ndarray) -> bool:
    """Whether a trend with these residuals does better than a constant, beyond chance."""
    unit = np.ptp(y) or 1
    return bool(np.square(held_out / unit).mean() < (y / unit).var() * (0.99 - 6 / len(y)))


def _of_candidate(values: ArrayLike, chooser: Tuned) -> np.ndarray:
    """The entry of these values for the partition that was chosen."""
    return np.asarray(values)[np.asarray(chooser.candidates).tolist().index(int(chooser.bins))]


def _candidate_bins(rows: int, dimensions: int, score: str) -> list[int]:
    """The numbers of bins to try. With many covariates the default ones stop at 1, which would ignore them all."""
    return [1, 2] if score == "local" and dimensions > 3 else default_bins(rows, dimensions, score)


def _smoothed(tuned: Tuned, chooser: Tuned, x: ArrayLike, y: np.ndarray, step: float, alpha: float) -> Band:
    """The band over `chooser`'s bins, in which each bin has the widest bandwidth that is as short as any, up to chance.

    The shortest bandwidth follows the noise. So narrow ones count only where they clearly beat a single interval,
    or far outdo the wide ones.
    """
    ranked = np.asarray(tuned.ranked)
    partition = chooser.band.partition
    bins = np.asarray(partition.assign(x))[~ranked]
    tuning_y = y[~ranked]
    own = [tuning_y[bins == number] for number in range(partition.n_bins)]
    rows = np.array([max(len(values), 1) for values in own])
    intervals = np.array([_shortest_interval(values, alpha) for values in own])

    grid = np.asarray(tuned.grid)[:, None]
    lengths = _of_candidate(tuned.lengths, chooser)  # [grid, bins]
    wide = np.where(grid >= _WIDE, lengths, np.inf)
    # With L(h) for the length in a bin of n rows, narrow h count if
    # (1.02 + 1 / sqrt(n)) min L < max(the shortest interval, min{L(h): h is wide} / price).
    narrow = lengths.min(axis=0) * (1.02 + rows**-0.5)
    may_split = (narrow < intervals) | (narrow * _PRICE_OF_ONE_PIECE < wide.min(axis=0))
    lengths = np.where(may_split, lengths, wide)
    # Of those that count, take max{h: L(h) <= (1.01 + chance_gain / n) min L}.
    chance_gain = np.where(may_split, _CHANCE_GAIN, 1)
    is_short = lengths <= lengths.min(axis=0) * (1.01 + chance_gain / rows)
    multiples = np.where(is_short, grid, 0).max(axis=0)
    rules, _ = rules_of_thumb(tuning_y, bins, partition.n_bins)
    bounds = np.asarray(tuned.band.bounds)
    return fit(x, y, partition, np.maximum(multiples * rules, step), bounds=bounds, ranked=ranked)


def _shortest_interval(values: np.ndarray, alpha: float) -> float:
    """The length of the shortest that holds all but a share alpha of these values."""
    ordered = np.sort(values)
    places = int(alpha * len(values)) + 1
    return (ordered[-places:] - ordered[:places]).min(initial=np.inf)
