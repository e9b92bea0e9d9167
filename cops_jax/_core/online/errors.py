"""The place and the size of the next error y - forecast, from running means of the errors so far.

A lasting offset is taken out first. The bias and the size of what is left are small regressions on its running means,
which Kalman filters fit as the errors come in.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import AnyArray, Float, Int

_SIZE_RATES = np.array([0.5, 0.15, 0.04, 0.006])  # of the running means of |error|
_BIN_RATES = np.array([0.1, 0.01])  # of those of its ratio to the usual size, in one bin
_BIAS_RATES = np.array([1.0, 0.3, 0.03])  # of those of the error itself
_OFFSET_RATES = np.array([0.05])
_USUAL = 2  # which of the sizes stands for them all

_FIRST_SIZE_WEIGHTS = np.array([0.05, 0.15, 0.0, 0.35, 0.1, 0.5, 0.0])  # for the sizes, those of the bin, and 1
_STANDS_OUT = 3.0  # A mean of so many deviations counts half as an offset.
_FLOOR = 0.05  # A running size counts as at least this share of the usual one.
_OUTLIER = 20.0  # An error counts as at most so many usual ones, unless one as large has been seen lately.
_LATELY = 250  # steps
_SIZE_PRIOR_VARIANCE = 0.015  # of each weight of a filter
_BIAS_PRIOR_VARIANCE = 0.003
_DRIFT = 0.0002  # the share of a filter's prior covariance that returns at each step


class KalmanFilter(NamedTuple):
    """The weights of a regression, and their covariance."""

    weights: Array
    covariance: Array

    @classmethod
    def start(cls, weights: np.ndarray, prior_variance: float, dtype: jnp.dtype) -> "KalmanFilter":
        return cls(weights.astype(dtype), prior_variance * np.eye(len(weights), dtype=dtype))  # type: ignore[arg-type]

    def __call__(self, terms: Float[Array, " p"]) -> Float[Array, ""]:
        return (self.weights * terms).sum()

    def learn(
        self, terms: Float[Array, " p"], innovation: Float[Array, ""], noise: Array, prior_variance: float
    ) -> "KalmanFilter":
        """Take in one observation. The covariance drifts back toward the prior, so the weights can follow a change."""
        # gain = P t / (noise + t' P t), and P becomes P - gain t' P, for the covariance P and the terms t.
        projected = (self.covariance * terms[None]).sum(axis=1)
        gain = projected / (noise + jnp.abs((terms * projected).sum()))
        updated = self.covariance - gain[:, None] * projected[None]
        identity = jnp.eye(len(terms), dtype=terms.dtype)
        covariance = (1 - _DRIFT) * (updated + updated.T) / 2 + _DRIFT * prior_variance * identity
        return KalmanFilter(jnp.clip(self.weights + gain * innovation, -2, 2), covariance)


class ExpectedError(NamedTuple):
    """What was expected of one error, and from what."""

    offset: Array
    bias: Array  # with the offset
    scale: Array  # the expected |error - bias|
    usual: Array  # the usual size of an error
    size_terms: Array
    bias_terms: Array  # in units of the scale


class Errors(NamedTuple):
    """What the errors so far have shown."""

    seen: Array  # how many, up to 2^30
    mean: Array  # [1]: of the errors lately
    deviation: Array  # [1]: from that
    sizes: Array  # [rates]
    peak: Array  # the largest lately
    peak_age: Array
    biases: Array  # [rates]
    bin_seen: Array  # [bins]
    bin_sizes: Array  # [bins, rates]
    size_filter: KalmanFilter
    bias_filter: KalmanFilter

    @classmethod
    def start(cls, n_bins: int, dtype: jnp.dtype) -> "Errors":
        def zeros(shape: int | tuple[int, ...], kind: Any = dtype) -> AnyArray:
            return np.zeros(shape, kind)

        return cls(
            seen=zeros((), np.int32),
            mean=zeros(1),
            deviation=zeros(1),
            sizes=zeros(len(_SIZE_RATES)),
            peak=zeros(()),
            peak_age=zeros((), np.int32),
            biases=zeros(len(_BIAS_RATES)),
            bin_seen=zeros(n_bins, np.int32),
            bin_sizes=zeros((n_bins, len(_BIN_RATES))) + 1,
            size_filter=KalmanFilter.start(_FIRST_SIZE_WEIGHTS, _SIZE_PRIOR_VARIANCE, dtype),
            bias_filter=KalmanFilter.start(np.zeros(len(_BIAS_RATES)), _BIAS_PRIOR_VARIANCE, dtype),
        )

    def expected(self, bin: Int[Array, ""], forecast: Float[Array, ""]) -> ExpectedError:
        """log scale = log usual + weights . terms, where the terms are logs of sizes over the usual one, and 1."""
        limits = jnp.finfo(forecast.dtype)
        # The mean counts only as far as it stands out: offset = mean / (1 + (c deviation / mean)^4).
        offset = jnp.where(self.mean == 0, 0, self.mean / (1 + (_STANDS_OUT * self.deviation / self.mean) ** 4))[0]
        # A forecast that is always right still gets a set a few floats wide.
        least = 8 * limits.eps * (jnp.abs(forecast) + jnp.abs(offset)) + float(limits.tiny) ** 0.8
        usual = self.sizes[_USUAL] + _FLOOR * self.sizes[-1] + least
        ratios = jnp.concatenate([self.sizes / usual, self.bin_sizes[bin]])
        size_terms = jnp.append(jnp.log(ratios + _FLOOR), jnp.ones(1, usual.dtype))
        scale = jnp.maximum(usual * jnp.exp(jnp.clip(self.size_filter(size_terms), -4, 4)), least)
        bias_terms = jnp.clip(self.biases / scale, -10, 10)
        return ExpectedError(
            offset, offset + scale * self.bias_filter(bias_terms), scale, usual, size_terms, bias_terms
        )

    def learn(
        self, bin: Int[Array, ""], error: Float[Array, ""], then: ExpectedError, was_ready: Array, slowness: Array
    ) -> "Errors":
        """Take in a finite error. Unless there were errors enough when it was foreseen, `then` says nothing."""
        dtype = error.dtype

        def moved(means: Float[Array, " r"], value: Array, rates: np.ndarray, seen: Array) -> Float[Array, " r"]:
            """Running means, which are plain ones while the values are few."""
            rate = jnp.maximum(rates.astype(dtype) / slowness, 1 / (seen + 1).astype(dtype))
            return means + rate * (value - means)

        error -= then.offset
        is_peak = (jnp.abs(error) >= self.peak) | (self.peak_age >= _LATELY)
        peak = jnp.where(is_peak, jnp.abs(error), self.peak)
        most = jnp.where(self.seen > 0, jnp.maximum(_OUTLIER * self.sizes.max(), self.peak), peak)
        error = jnp.clip(error, -most, most)
        sizes = moved(self.sizes, jnp.abs(error), _SIZE_RATES, self.seen)
        sizes = jnp.minimum(sizes, 1000 * sizes[1])  # So even a huge error is soon forgotten.
        biases = jnp.clip(moved(self.biases, error, _BIAS_RATES, self.seen), -2 * sizes.max(), 2 * sizes.max())

        ratio = jnp.minimum(jnp.abs(error) / then.usual, _OUTLIER)
        bin_sizes = moved(self.bin_sizes[bin], ratio, _BIN_RATES, self.bin_seen[bin] + 3)  # They start as three 1s.
        z = jnp.clip((error + then.offset - then.bias) / then.scale, -_OUTLIER, _OUTLIER)
        counts = was_ready.astype(dtype)
        # |z| - 1 is the slope of the Laplace likelihood in the log scale.
        return Errors(
            seen=jnp.minimum(self.seen + 1, 2**30),
            mean=moved(self.mean, error + then.offset, _OFFSET_RATES, self.seen),
            deviation=moved(self.deviation, jnp.abs(error + then.offset - self.mean[0]), _OFFSET_RATES, self.seen),
            sizes=sizes,
            peak=peak,
            peak_age=jnp.where(is_peak, 0, self.peak_age + 1),
            biases=biases,
            bin_seen=self.bin_seen.at[bin].set(jnp.minimum(self.bin_seen[bin] + was_ready.astype(jnp.int32), 2**30)),
            bin_sizes=self.bin_sizes.at[bin].set(jnp.where(was_ready, bin_sizes, self.bin_sizes[bin])),
            size_filter=self.size_filter.learn(
                counts * then.size_terms, jnp.minimum(jnp.abs(z), 5) - 1, slowness, _SIZE_PRIOR_VARIANCE
            ),
            bias_filter=self.bias_filter.learn(
                counts * then.bias_terms, jnp.clip(z, -3, 3), slowness, _BIAS_PRIOR_VARIANCE
            ),
        )
