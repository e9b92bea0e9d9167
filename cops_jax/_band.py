"""The fitted band, and `fit`, which makes one."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax import _inputs as inputs
from cops_jax._bandwidths import bin_scales, column_bandwidths, silverman
from cops_jax._inputs import AnyArray, ArrayLike
from cops_jax._kernels import Kernel, profile
from cops_jax._partitions import Boxes, Labels, Partition, Whole
from cops_jax._pytree import pytree, static
from cops_jax._scores.base import Sample, Score, Smoothing
from cops_jax._scores.local import LocalScore
from cops_jax._segments import sizes

SCORES: dict[str, Any] = {"local": LocalScore}


@pytree
class Band:
    """A fitted band, for any alpha. Make one with `fit`, `tune` or `load`.

    Attributes:
        partition: the bins within which coverage holds.
        counts: [n_bins] the rows ranked in each bin.
        bounds: [2] the range that sets are cut to.
        invalid: whether bad input arrived under tracing, where nothing can raise. All sets are
            then the whole line and all p-values 1.
        kernel, score: as given to `fit`.
        columns: the names of x's columns, if it was a frame.
    """

    partition: Partition
    counts: Array
    bounds: Array
    invalid: Array
    _sample: Sample
    _smoothing: Smoothing
    _fitted: Score
    kernel: str | Kernel = static()
    score: str = static()
    columns: tuple[str, ...] | None = static()
    _float64: bool = static()

    @property
    def bandwidth(self) -> Array:
        """[n_bins] The bandwidth in y of each bin."""
        return self._smoothing.h

    @property
    def x_bandwidth(self) -> Array | None:
        """[d] The bandwidth in each dimension of x; None for the local score."""
        return self._smoothing.x_h

    def __repr__(self) -> str:
        head = f"Band(score={self.score!r}, kernel={self.kernel!r}"
        if inputs.is_traced(self) or np.ndim(self.counts) != 1:
            return f"{head}, traced or batched)"
        counts, used = np.asarray(self.counts), list(self.partition._names())
        parts = [
            head,
            f"bins={len(used)}",
            f"rows={counts.sum()} ({_span(counts[used], 'd')} per bin)",
            f"bandwidth={_span(np.asarray(self.bandwidth)[used], '.3g')}",
        ]
        if self.x_bandwidth is not None:
            parts.append(f"x_bandwidth=[{', '.join(f'{h:.3g}' for h in np.asarray(self.x_bandwidth))}]")
        if np.isfinite(self.bounds).any():
            parts.append("bounds=({:g}, {:g})".format(*np.asarray(self.bounds)))
        return ", ".join(parts + ["invalid=True"] * bool(self.invalid)) + ")"


def _span(values: np.ndarray, form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (values.min(), values.max())))


def fit(
    x: ArrayLike,
    y: ArrayLike,
    partition: Partition | None = None,
    bandwidth: ArrayLike | None = None,
    kernel: str | Kernel = "gaussian",
    score: str = "local",
    x_bandwidth: ArrayLike | None = None,
    bounds: ArrayLike | tuple[float | None, float | None] | None = None,
    mask: ArrayLike | None = None,
    *,
    ranked: ArrayLike | None = None,
) -> Band:
    """Fit a band that covers y with probability at least 1 - alpha within every bin of x.

    The guarantee is exact if the partition and bandwidths were chosen without the ranked rows;
    `tune` arranges that. The local score with a Gaussian kernel costs O(n) time. Other kernels
    cost one step per pair of rows within reach, and other scores O(n^2). Memory is always O(n).

    Args:
        x: [n] or [n, d].
        y: [n]. Its dtype sets the precision.
        partition: from a `*_bins` function. None is one bin, which gives marginal validity.
        bandwidth: h in K((v - y) / h); a scalar or one per bin. By default Silverman's rule.
        kernel: "gaussian", "gaussian4", "epanechnikov" or a `Kernel`.
        score: "local" for p(y | bin), "joint" for p(x, y), "conditional" for p(y | x).
        x_bandwidth: for the last two scores; a scalar or one per dimension.
        bounds: (low, high) that y cannot leave. Sets are cut to it.
        mask: [n] bool. False rows are ignored, so one compiled fit serves many sample sizes.
        ranked: [n] bool. False rows add to the density but are not ranked, so they may also
            have been used to choose the partition and bandwidths.

    >>> fit([0.1, 0.2, 0.8], [1.0, 2.0, 3.0], bandwidth=0.5)
    Band(score='local', kernel='gaussian', bins=1, rows=3 (3 per bin), bandwidth=0.5)
    """
    profile(kernel)
    inputs.check_choice("score", score, SCORES)
    partition = Whole() if partition is None else partition
    if not isinstance(partition, Partition):
        raise TypeError(f"partition must come from a function such as quantile_bins(x, 10); got {partition!r}.")
    if score == "local" and x_bandwidth is not None:
        raise ValueError("The local score has no x_bandwidth. Leave it out, or use score='conditional' or 'joint'.")
    columns = (partition.columns if isinstance(partition, Boxes) else None) or inputs.column_names(x)
    x, y, mask = inputs.as_sample(inputs.match_columns(x, columns), y, mask)
    x, ranked = partition._prepare(x), inputs.as_mask("ranked", ranked, len(y))
    bounds = inputs.as_bounds(bounds, y, mask)
    if bandwidth is not None:
        bandwidth = inputs.as_positive("bandwidth", bandwidth, partition.n_bins, "bins")
    if x_bandwidth is not None:
        x_bandwidth = inputs.as_positive("x_bandwidth", x_bandwidth, x.shape[1], "columns of x")
    _check_rows(x, y, mask, partition, bandwidth, x_bandwidth, score)

    dtype = inputs.float_dtype(y)
    y, bounds, bandwidth, x_bandwidth = (
        None if array is None else array.astype(dtype, copy=False) for array in (y, bounds, bandwidth, x_bandwidth)
    )
    x = x.astype(inputs.float_dtype(x), copy=False)
    band = fit_checked(x, y, partition, bandwidth, x_bandwidth, bounds, mask, ranked, kernel=kernel, score=score)
    return dataclasses.replace(band, columns=columns)


def _check_rows(
    x: AnyArray, y: AnyArray, mask: AnyArray, partition: Partition, h: AnyArray, x_h: AnyArray, score: str
) -> None:
    dtype = inputs.float_dtype(y)
    inputs.check_precision("y", y, dtype, inputs.spread(y, mask) / 10 if h is None else h.min(), mask)
    if isinstance(partition, Labels):
        last = partition.n_labels - 1
        message = f"x is {{value}} at row {{row}}, but labels are the integers 0 to {last}. Recode it or add labels."
        inputs.reject_rows((x < 0) | (x > last) | (x % 1 != 0), mask, x, message)
    elif isinstance(partition, Boxes):
        inputs.check_precision("x", x, inputs.float_dtype(x), inputs.spread(x, mask) / np.array(partition._shape), mask)
    if score != "local":
        inputs.check_precision("x", x, dtype, inputs.spread(x, mask) / 10 if x_h is None else x_h, mask)


@functools.partial(jax.jit, static_argnames=("kernel", "score"))
def fit_checked(
    x: Array,
    y: Array,
    partition: Partition,
    h: Array | None,
    x_h: Array | None,
    bounds: Array,
    mask: Array | None,
    ranked: Array | None,
    *,
    kernel: str | Kernel,
    score: str,
) -> Band:
    """`fit`, after the checks that can raise. What is still wrong sets the band's flag."""
    n_bins, bins = partition.n_bins, partition.assign(x)
    used = jnp.ones(len(y), bool) if mask is None else mask
    sound = (bins < n_bins) & jnp.isfinite(y) & (y >= bounds[0]) & (y <= bounds[1])
    invalid = (used & ~sound).any() | ~(bounds[0] < bounds[1]) | partition._broken()
    used &= sound
    bins, y = jnp.where(used, bins, n_bins), jnp.where(used, y, 0)
    rank_bins = bins if ranked is None else jnp.where(ranked, bins, n_bins)
    sample = Sample(None if score == "local" else jnp.where(used[:, None], x, 0).astype(y.dtype), y, bins, rank_bins)

    if h is None and sample.x is None:
        h = silverman(bin_scales(y, bins, n_bins), sizes(bins, n_bins))
    elif h is None:
        h = column_bandwidths(y[:, None], used, x.shape[1] + 1).repeat(n_bins)
    if x_h is None and sample.x is not None:
        x_h = column_bandwidths(sample.x, used, x.shape[1] + 1)
    smoothing = Smoothing(h, x_h)
    limits = jnp.finfo(y.dtype)
    usable = jax.tree.map(lambda widths: (widths > limits.tiny * 2.0**24) & (widths < limits.max / 2.0**10), smoothing)
    invalid |= ~jnp.concatenate(jax.tree.leaves(usable)).all()
    smoothing = jax.tree.map(lambda good, widths: jnp.where(good, widths, 1), usable, smoothing)
    return assemble(partition, sample, smoothing, bounds, invalid, kernel=kernel, score=score)


@functools.partial(jax.jit, static_argnames=("kernel", "score"), inline=True)
def assemble(
    partition: Partition,
    sample: Sample,
    smoothing: Smoothing,
    bounds: Array,
    invalid: Array,
    *,
    kernel: str | Kernel,
    score: str,
) -> Band:
    """Compute the scores of clean rows."""
    # A band has no derivative, and its loops could not give one.
    sample, smoothing = jax.lax.stop_gradient((sample, smoothing))
    fitted = SCORES[score].fit(profile(kernel), sample, smoothing)
    counts, float64 = sizes(sample.rank_bin, partition.n_bins), sample.y.dtype == np.float64
    return Band(partition, counts, bounds, invalid, sample, smoothing, fitted, kernel, score, None, float64)
