"""The fitted band."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from cops_jax._base import inputs, padded_size, program, pytree, resized, sizes, static
from cops_jax._core.bands.partitions import Partition
from cops_jax._core.bands.trend import Trend
from cops_jax._core.conformity import ConditionalScore, JointScore, LatticeScore, Sample, Score, fit_local
from cops_jax._core.density import Kernel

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
    bounds: Any,
    invalid: Any,
    score: str,
    counts: Any = None,
    on_lattice: bool | None = None,
) -> Band:
    """Score clean rows, of any number. A stored band says whether it was `on_lattice`, so that it keeps its ends."""
    size = padded_size(len(sample.y))
    n_bins = partition.n_bins
    x, y, weight = resized((sample.x, sample.y, sample.weight), size)
    bins, ranked_in = resized((sample.bin, sample.ranked_in), size, n_bins)
    sample = dataclasses.replace(sample, x=x, y=y, bin=bins, ranked_in=ranked_in, weight=weight)
    counts = _counts(sample) if counts is None else counts
    fitted = fit_local(sample, on_lattice) if score == "local" else SMOOTH_SCORES[score].fit(sample)
    return Band(partition, counts, bounds, invalid, sample, fitted, score, None, y.dtype == np.float64)


@program
def _counts(sample: Sample) -> Array:
    return sizes(sample.rank_bins, sample.n_bins)
