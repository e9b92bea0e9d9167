"""`fit`, and the checks on rows that it shares with `tune`."""

import jax

from cops_jax._base import inputs
from cops_jax._base.inputs import AnyArray, ArrayLike
from cops_jax._core.bands import (
    SCORES,
    Band,
    Boxes,
    Labels,
    Partition,
    Rows,
    Whole,
    fit_rows,
)
from cops_jax._core.conformity import is_linear
from cops_jax._core.density import Kernel, profile
from cops_jax._host.api.covariates import Covariates, check_partition
from cops_jax._host.api.notices import awaited, warn_if_quadratic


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
    weights: ArrayLike | None = None,
) -> Band:
    """Fit a band that covers y with probability at least 1 - alpha within every bin of x.

    The guarantee holds at any sample size if the partition and bandwidths were chosen without the
    ranked rows; `tune` arranges that. With the Gaussian kernel the local score costs O(n) time, and so do the
    others for one covariate. Else a fit costs one step per pair of rows within reach. Memory is always O(n).

    Args:
        x: [n] or [n, d] numbers, dates or times; or [n] labels, as text or a categorical.
        y: [n]. Its dtype sets the precision.
        partition: from a `*_bins` function. None is one bin, which gives marginal validity;
            or one bin for each label, if x holds labels.
        bandwidth: h in K((v - y) / h); a scalar or one per bin. The default is Silverman's rule on all rows,
            ranked ones too, which makes the guarantee approximate.
        kernel: "gaussian", "gaussian4", "epanechnikov" or a `Kernel`.
        score: "local" for p(y | bin), "joint" for p(x, y), "conditional" for p(y | x).
        x_bandwidth: for the last two scores; a scalar or one per dimension. For dates, a duration or days.
        bounds: (low, high) that y cannot leave. Sets are cut to it.
        mask: [n] bool. False rows are ignored, so one compiled fit serves many sample sizes.
        ranked: [n] bool. False rows add to the density but are not ranked, so they may also
            have been used to choose the partition and bandwidths.
        weights: [n] for covariate shift, the density of new x over that of these x, up to a constant.
            They change the ranks and not the scores. Queries then need the same ratio.

    >>> fit([0.1, 0.2, 0.8], [1.0, 2.0, 3.0], bandwidth=0.5)
    Band(score='local', kernel='gaussian', bins=1, rows=3 (3 per bin), bandwidth=0.5)
    """
    profile(kernel)  # It raises for an unknown one.
    inputs.check_choice("score", score, SCORES)
    check_partition(partition)
    if score == "local" and x_bandwidth is not None:
        raise ValueError("The local score has no x_bandwidth. Leave it out, or use score='conditional' or 'joint'.")
    given = Covariates.read(x, partition, mask)
    partition = given.partition or Whole()
    x, y, mask = inputs.as_sample(given.x, y, mask, in_place=True)
    x = partition._prepare(x)
    ranked = inputs.as_mask("ranked", ranked, len(y), in_place=True)
    bounds = inputs.as_bounds(bounds, y, mask)
    if bandwidth is not None:
        bandwidth = inputs.as_positive("bandwidth", bandwidth, partition.n_bins, "bins")
    if x_bandwidth is not None:
        x_bandwidth = inputs.as_positive("x_bandwidth", inputs.in_days(x_bandwidth), x.shape[1], "columns of x")
    weights = inputs.as_weights(weights, len(y), inputs.float_dtype(y), mask)
    inputs.check_some_weight(weights, mask, ranked)
    check_rows(x, y, mask, partition, bandwidth, x_bandwidth, score)
    check_cost(x, y, partition.n_bins, kernel, score)

    h, x_h = jax.tree.map(lambda a: inputs.as_floats(a, inputs.float_dtype(y)), (bandwidth, x_bandwidth))
    rows = Rows.padded(x, y, mask, ranked, weights)
    band = awaited(
        f"fitting {len(y):,} rows", lambda: fit_rows(rows, partition, h, x_h, bounds, kernel=kernel, score=score)
    )
    return given.named(band)


def check_rows(
    x: AnyArray, y: AnyArray, mask: AnyArray, partition: Partition, h: AnyArray, x_h: AnyArray, score: str
) -> None:
    """Refuse unknown labels, and values that the working precision would blur."""
    dtype = inputs.float_dtype(y)
    inputs.check_precision("y", y, dtype, mask, detail=None if h is None else h.min())
    check_x(x, mask, partition)
    if score != "local":
        inputs.check_precision("x", x, dtype, mask, detail=x_h)


def check_x(x: AnyArray, mask: AnyArray, partition: Partition) -> None:
    """Refuse unknown labels, and x that the working precision would move to other bins."""
    if isinstance(partition, Labels):
        inputs.check_labels(x, partition.n_labels, mask)
    elif isinstance(partition, Boxes):
        inputs.check_precision("x", x, inputs.float_dtype(x), mask, parts=partition._shape)


def check_cost(x: AnyArray, y: AnyArray, n_bins: int, kernel: str | Kernel, score: str) -> None:
    """Warn of a plain call that is quadratic in very many rows."""
    if inputs.is_traced(x, y):
        return
    if score != "local" and not is_linear(x.shape[1], profile(kernel)):
        cure = "Use fewer rows or score='local'. With one covariate and the Gaussian kernel, every score is linear."
        warn_if_quadratic(len(y) ** 2, f"The {score} score", cure)
    elif profile(kernel).polynomial is None:
        warn_if_quadratic(len(y) ** 2 / n_bins, "This kernel", "Use kernel='gaussian', which is linear, or more bins.")
