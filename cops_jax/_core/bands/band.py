"""The fitted band, and how rows become one. What is wrong with them sets its flag, since nothing here can raise."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cops_jax._base import (
    Bool,
    Float,
    any_of,
    constant,
    differentiable_program,
    differentiable_staged,
    inputs,
    padded_size,
    program,
    pytree,
    resized,
    sizes,
    static,
)
from cops_jax._base.inputs import AnyArray
from cops_jax._core.bands.bandwidths import bin_bandwidths, column_bandwidths
from cops_jax._core.bands.partitions import Partition
from cops_jax._core.bands.trend import Trend
from cops_jax._core.conformity import ConditionalScore, JointScore, LatticeScore, Sample, Score, fit_local
from cops_jax._core.density import Kernel
from cops_jax._core.ranks import is_positive, is_weight

SMOOTH_SCORES: dict[str, type[Score]] = {"joint": JointScore, "conditional": ConditionalScore}
SCORES = ("local", *SMOOTH_SCORES)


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
    _sample: Sample
    _fitted: Score
    score: str = static()
    columns: tuple[str, ...] | None = static()
    _float64: bool = static()
    _trend: Trend | None = None  # With one, the sample holds residuals. Only the command line gives a band a trend.

    @property
    def kernel(self) -> str | Kernel:
        """The kernel, as given to `fit`."""
        return self._sample.given_kernel

    @property
    def bandwidth(self) -> Array:
        """[n_bins] The bandwidth in y of each bin."""
        return self._sample.h

    @property
    def x_bandwidth(self) -> Array | None:
        """[d] The bandwidth in each dimension of x; None for the local score."""
        return self._sample.x_h

    @property
    def _dtype(self) -> np.dtype:
        return self.bounds.dtype

    @property
    def _weight(self) -> Array | None:
        return self._sample.weight

    @property
    def _ranked_in(self) -> Array:
        return self._sample.rank_bins

    @property
    def _on_lattice(self) -> bool:
        return isinstance(self._fitted, LatticeScore)

    def __repr__(self) -> str:
        head = f"Band(score={self.score!r}, kernel={self.kernel!r}"
        if inputs.is_traced(self) or np.ndim(self.counts) != 1:
            return f"{head}, traced or batched)"
        counts, bounds, invalid, h, x_h = jax.device_get(
            (self.counts, self.bounds, self.invalid, self.bandwidth, self.x_bandwidth)
        )
        used = list(self.partition._names())
        parts = [
            head,
            f"bins={len(used)}",
            f"rows={counts.sum()} ({_span(counts[used], 'd')} per bin)",
            f"bandwidth={_span(h[used], '.3g')}",
        ]
        if x_h is not None:
            parts.append(f"x_bandwidth=[{', '.join(f'{width:.3g}' for width in x_h)}]")
        if self._sample.weight is not None:
            parts.append("weighted=True")
        if self._trend is not None:
            parts.append("around a trend")
        if np.isfinite(bounds).any():
            parts.append("bounds=({:g}, {:g})".format(*bounds))
        return ", ".join(parts + ["invalid=True"] * bool(invalid)) + ")"


def _span(values: np.ndarray, form: str) -> str:
    return " to ".join(dict.fromkeys(format(end, form) for end in (values.min(), values.max())))


def assemble(
    partition: Partition,
    sample: Sample,
    bounds: AnyArray,
    invalid: AnyArray,
    score: str,
    counts: AnyArray = None,
    on_lattice: bool | None = None,
) -> Band:
    """Score clean rows, of any number. A stored band says whether it was `on_lattice`, so that it keeps its ends."""
    size = padded_size(len(sample.y))
    n_bins = partition.n_bins
    x, y, weight = resized((sample.x, sample.y, sample.weight), size)
    bins, ranked_in = resized((sample.bin, sample.ranked_in), size, n_bins)
    sample = dataclasses.replace(sample, x=x, y=y, bin=bins, ranked_in=ranked_in, weight=weight)
    fixed = constant(sample)  # The derivative of a set comes from the sample itself, and not through its scores.
    counts = _counts(fixed) if counts is None else counts
    fitted = fit_local(fixed, on_lattice) if score == "local" else SMOOTH_SCORES[score].fit(fixed)
    return Band(partition, counts, bounds, invalid, sample, fitted, score, None, y.dtype == np.float64)


@program
def _counts(sample: Sample) -> Array:
    return sizes(sample.rank_bins, sample.n_bins)


class Rows(NamedTuple):
    """The rows as they were given, padded to one of a few sizes."""

    x: Array  # [n, d]
    y: Array  # [n]
    mask: Array | None
    ranked: Array | None
    weight: Array | None
    n_given: Array  # how many are not padding

    @classmethod
    def padded(cls, x: AnyArray, y: AnyArray, mask: AnyArray, ranked: AnyArray, weight: AnyArray) -> "Rows":
        columns = resized((inputs.as_floats(x), inputs.as_floats(y), mask, ranked, weight), padded_size(len(y)))
        return cls._make([*columns, np.int32(len(y))])

    @property
    def present(self) -> Bool[Array, " n"]:
        """Which rows are neither masked nor padding."""
        given = jnp.arange(len(self.y), dtype=jnp.int32) < self.n_given
        return given if self.mask is None else given & self.mask


class _Cleaned(NamedTuple):
    sample: Sample
    counts: Array  # [bins]: the ranked rows
    bounds: Array
    invalid: Array


@differentiable_staged
def fit_rows(
    rows: Rows, partition: Partition, h: AnyArray, x_h: AnyArray, bounds: AnyArray, *, kernel: str | Kernel, score: str
) -> Band:
    """Clean the rows, fill in default bandwidths, and score."""
    cleaned = _clean(rows, partition, h, x_h, bounds, kernel=kernel, smooth=score != "local")
    return assemble(partition, cleaned.sample, cleaned.bounds, cleaned.invalid, score, cleaned.counts)


@differentiable_program
def _clean(
    rows: Rows,
    partition: Partition,
    h: Float[Array, " b"] | None,
    x_h: Float[Array, " d"] | None,
    bounds: Float[Array, " 2"],
    *,
    kernel: str | Kernel,
    smooth: bool,
) -> _Cleaned:
    """Whatever is not sound is replaced, so that every loop ends, and makes the band invalid."""
    n_bins = partition.n_bins
    bins = partition._bins(rows.x)
    within_bounds = jnp.isfinite(rows.y) & (rows.y >= bounds[0]) & (rows.y <= bounds[1])
    kept = rows.present & (bins < n_bins) & within_bounds
    bins = jnp.where(kept, bins, n_bins)
    y = jnp.where(kept, rows.y, 0)
    x = jnp.where(kept[:, None], rows.x, 0).astype(y.dtype) if smooth else None
    ranked_in = None if rows.ranked is None else jnp.where(rows.ranked, bins, n_bins)
    invalid = any_of(rows.present & (bins == n_bins)) | ~(bounds[0] < bounds[1]) | partition._broken()

    dimensions = rows.x.shape[1] + 1
    if h is None and smooth:
        h = column_bandwidths(y[:, None], kept, dimensions=dimensions).repeat(n_bins)
    elif h is None:
        h = bin_bandwidths(y, bins[None], n_bins)[0]
    invalid |= ~inputs.is_usable_width(h).all()
    h = jnp.where(inputs.is_usable_width(h), h, 1)
    if x is not None:
        x_h = column_bandwidths(x, kept, dimensions=dimensions) if x_h is None else x_h
        invalid |= ~inputs.is_usable_width(x_h).all()
        x_h = jnp.where(inputs.is_usable_width(x_h), x_h, 1)

    weight = None
    if rows.weight is not None:
        is_ranked = (bins if ranked_in is None else ranked_in) < n_bins
        weight = jnp.where(is_weight(rows.weight) & is_ranked, rows.weight, 0)
        invalid |= any_of(rows.present & ~is_weight(rows.weight)) | ~any_of(is_positive(weight))

    sample = Sample(x, y, bins, ranked_in, h, x_h, kernel, weight)
    return _Cleaned(sample, sizes(sample.rank_bins, n_bins), bounds, invalid)
