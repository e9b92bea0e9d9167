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
from cops_jax._loops import map_blocks
from cops_jax._partitions import Boxes, Labels, Partition, Whole
from cops_jax._pytree import pytree, static
from cops_jax._scores.base import Score, Setting
from cops_jax._scores.local import LocalScore
from cops_jax._scores.smooth import ConditionalScore, JointScore
from cops_jax._segments import sizes

SCORES: dict[str, type[Score]] = {"local": LocalScore, "joint": JointScore, "conditional": ConditionalScore}


@pytree
class Band:
    """A fitted band, for any alpha. Make one with `fit`, `tune` or `load`.

    Attributes:
        partition: the bins within which coverage holds.
        counts: [n_bins] the rows ranked in each bin.
        bounds: [2] the range that sets are cut to.
        invalid: whether bad input arrived under tracing, where nothing can raise. All sets are
            then the whole line and all p-values 1.
        score: as given to `fit`.
        columns: the names of x's columns, if it was a frame.
    """

    partition: Partition
    counts: Array
    bounds: Array
    invalid: Array
    _setting: Setting
    _fitted: Score
    score: str = static()
    columns: tuple[str, ...] | None = static()
    _float64: bool = static()

    @property
    def kernel(self) -> str | Kernel:
        """The kernel, as given to `fit`."""
        return self._setting.given_kernel

    @property
    def bandwidth(self) -> Array:
        """[n_bins] The bandwidth in y of each bin."""
        return self._setting.h

    @property
    def x_bandwidth(self) -> Array | None:
        """[d] The bandwidth in each dimension of x; None for the local score."""
        return self._setting.x_h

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
    columns = fitted_columns(x, partition)
    x, y, mask = inputs.as_sample(inputs.match_columns(x, columns), y, mask)
    x, ranked = partition._prepare(x), inputs.as_mask("ranked", ranked, len(y))
    bounds = inputs.as_bounds(bounds, y, mask)
    if bandwidth is not None:
        bandwidth = inputs.as_positive("bandwidth", bandwidth, partition.n_bins, "bins")
    if x_bandwidth is not None:
        x_bandwidth = inputs.as_positive("x_bandwidth", x_bandwidth, x.shape[1], "columns of x")
    check_rows(x, y, mask, partition, bandwidth, x_bandwidth, score)

    dtype = inputs.float_dtype(y)
    y, bandwidth, x_bandwidth = jax.tree.map(lambda a: a.astype(dtype, copy=False), (y, bandwidth, x_bandwidth))
    x = x.astype(inputs.float_dtype(x), copy=False)
    band = fit_checked(x, y, partition, bandwidth, x_bandwidth, bounds, mask, ranked, kernel=kernel, score=score)
    return dataclasses.replace(band, columns=columns)


def fitted_columns(x: Any, partition: Partition | None) -> tuple[str, ...] | None:
    """The order of a frame's columns in a band: the partition's, if it has names."""
    return (partition.columns if isinstance(partition, Boxes) else None) or inputs.column_names(x)


def check_rows(
    x: AnyArray, y: AnyArray, mask: AnyArray, partition: Partition, h: AnyArray, x_h: AnyArray, score: str
) -> None:
    """Refuse unknown labels, and values that the working precision would blur."""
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
    n_bins = partition.n_bins

    def clean(x: Array, y: Array, mask: Array | None, ranked: Array | None) -> tuple[Any, ...]:
        bins, used = partition.assign(x), True if mask is None else mask
        kept = used & (bins < n_bins) & jnp.isfinite(y) & (y >= bounds[0]) & (y <= bounds[1])
        bins = jnp.where(kept, bins, n_bins)
        kept_x = None if score == "local" else jnp.where(kept[:, None], x, 0).astype(y.dtype)
        ranked_in = None if ranked is None else jnp.where(ranked, bins, n_bins)
        return kept_x, jnp.where(kept, y, 0), bins, ranked_in, used & ~kept

    kept_x, y, bins, ranked_in, faults = map_blocks(clean, x, y, mask, ranked)
    if h is None and kept_x is None:
        h = silverman(bin_scales(y, bins, n_bins), sizes(bins, n_bins))
    elif h is None:
        h = column_bandwidths(y[:, None], bins < n_bins, x.shape[1] + 1).repeat(n_bins)
    if x_h is None and kept_x is not None:
        x_h = column_bandwidths(kept_x, bins < n_bins, x.shape[1] + 1)
    usable = jax.tree.map(inputs.is_usable_width, (h, x_h))
    h, x_h = jax.tree.map(lambda good, widths: jnp.where(good, widths, 1), usable, (h, x_h))
    invalid = faults.any() | ~jnp.concatenate(jax.tree.leaves(usable)).all()
    invalid |= ~(bounds[0] < bounds[1]) | partition._broken()
    return assemble(partition, Setting(kept_x, y, bins, ranked_in, h, x_h, kernel), bounds, invalid, score)


@functools.partial(jax.jit, static_argnames="score", inline=True)
def assemble(partition: Partition, setting: Setting, bounds: Array, invalid: Array, score: str) -> Band:
    """Score clean rows."""
    setting = jax.lax.stop_gradient(setting)  # Ranks have no derivative, and the loops could not give one.
    counts, float64 = sizes(setting.rank_bins, partition.n_bins), setting.y.dtype == np.float64
    return Band(partition, counts, bounds, invalid, setting, SCORES[score].fit(setting), score, None, float64)
