"""Plots that check a band: its coverage, and what tuning compared."""

from typing import TYPE_CHECKING

import numpy as np

from cops_jax._base import inputs
from cops_jax._core.tuning.algorithm import Tuned
from cops_jax.diagnostics import Coverage
from cops_jax.plot._drawing import BLUE, RED, add_legend, axis, level_of, name_axes, name_ticks, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coverage(table: Coverage, alpha: float = 0.1, *, ax: "Axes | None" = None) -> "Axes":
    """Coverage by bin or group, from `diagnostics.coverage_by`, beside the level 1 - alpha."""
    inputs.as_alpha(alpha, scalar=True)
    ax = axis(ax)
    place = np.arange(len(table.groups))
    errors = np.stack([table.coverage - table.lower, table.upper - table.coverage])
    ax.errorbar(place, table.coverage, errors, fmt="o", color=BLUE, capsize=3, label="measured, with its interval")
    ax.axhline(1 - alpha, color=RED, linestyle="--", linewidth=1, label=f"promised: {level_of(alpha)}")
    ax.set_xlim(-0.5, len(place) - 0.5)
    name_ticks(ax, table.groups)
    name_axes(ax, "group", "coverage")
    add_legend(ax)
    return ax


def tuning_surface(tuned: Tuned, *, ax: "Axes | None" = None) -> "Axes":
    """Mean length on the tuning half for each candidate, with the choice marked. Grey is unbounded.

    For the local score the axes are bins and bandwidth. For the others they are the bandwidths in
    x and y, at the chosen bins. Where each bin picks its own bandwidth, all those are marked.
    """
    ax = axis(ax)
    lengths = np.asarray(tuned.lengths)
    table = np.asarray(tuned.candidates)
    chosen = int((table == np.asarray(tuned.bins)).reshape(len(table), -1).all(axis=1).argmax())
    if tuned.band.score == "local":
        shares = np.asarray(tuned._shares)[:, None]
        surface = (np.where(shares > 0, lengths, 0) * shares).sum(axis=-1)
        labels = table.tolist()
        name = "bins"
        marks = [(place, chosen) for place in _chosen_bandwidths(tuned, lengths[chosen], shares[chosen, 0])]
    else:
        surface = lengths[chosen].T
        labels = range(1, lengths.shape[2] + 1)
        name = "candidate bandwidth in x"
        # The choice is not the shortest if that one risks unbounded sets.
        marks = np.argwhere(lengths[chosen] == np.asarray(tuned.objective)[chosen])[:1].tolist()
    colors = pyplot.get_cmap("viridis_r").with_extremes(bad="0.85")
    image = ax.imshow(np.ma.masked_invalid(surface), cmap=colors, origin="lower", aspect="auto")
    ax.plot(*np.transpose(marks), "*", color=RED, markersize=14, label="chosen")
    if not np.isfinite(surface).all():
        ax.fill([], [], color="0.85", label="unbounded")
    add_legend(ax)
    ax.figure.colorbar(image, ax=ax, label="mean length")
    ax.set_xticks(range(len(tuned.grid)), [f"{value:.2g}" for value in np.asarray(tuned.grid)])
    ax.set_yticks(range(len(labels)), map(str, labels))
    name_axes(ax, "bandwidth / rule of thumb" if tuned._relative else "bandwidth", name)
    return ax


def _chosen_bandwidths(tuned: Tuned, lengths: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The places in the grid of a local band's bandwidths, given its lengths [H, n_bins]."""
    if not tuned._relative:
        return np.flatnonzero(np.isin(np.asarray(tuned.grid), np.asarray(tuned.bandwidth)[shares > 0]))
    bounded = np.isfinite(lengths).all(axis=0)  # A bin that is too small has no say.
    means = lengths[:, bounded] @ shares[bounded]
    return np.array([means.argmin() if np.ptp(means) else len(means) // 2])
