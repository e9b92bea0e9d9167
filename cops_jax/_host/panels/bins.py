"""The bins of one stream. A row's bin rests on its own x and on earlier ones, so no later row changes its set.

A bin is a pair (low, high): one value if the two are equal, and else the range [low, high) less the values that have
bins of their own. The rows that come before any range is known share the bin (-inf, inf).
"""

import numpy as np

from cops_jax._core.level_sets import digits_for

_FIRST_ROWS = 200  # that place the edges of the ranges
_USUAL_BINS = 4
_FEW_VALUES = 12
_FEWEST_IN_A_PILE = 8
_SHARE_OF_A_PILE = 0.1


def assign_bins(x: np.ndarray, count: int) -> np.ndarray:
    """[n, 2] Each row's bin, with at most `count` ranges. It is NaN where x is not finite."""
    known = np.flatnonzero(np.isfinite(x))
    bins = np.full((len(x), 2), np.nan)
    bins[known] = -np.inf, np.inf
    if count == 1:
        return bins
    is_alone = _has_its_own_bin(x[known], count if count < _USUAL_BINS else max(count, _FEW_VALUES))
    bins[known[is_alone]] = x[known[is_alone], None] + 0.0  # which turns -0 into 0
    first, later = np.split(known[~is_alone], [_FIRST_ROWS])
    if len(later):
        edges = np.unique(np.quantile(x[first], np.arange(1, count) / count, method="higher"))
        place = np.searchsorted(edges, x[later], side="right")
        bins[later, 0] = np.append(-np.inf, edges)[place]
        bins[later, 1] = np.append(edges, np.inf)[place]
    return bins


def _has_its_own_bin(x: np.ndarray, few: int) -> np.ndarray:
    """Whether x has shown few values so far, or this value has piled up."""
    rows = np.arange(1, len(x) + 1)
    order = np.argsort(x, kind="stable")
    first_tie = np.searchsorted(x[order], x[order])
    ties = np.empty(len(x), int)  # the rows so far that have this value
    ties[order] = rows - first_tie

    # At first any x has few values. So a value must repeat, unless it is a flag's or the others have repeated.
    has_few = np.cumsum(ties == 1) <= few
    is_discrete = (ties > 1) | (x == 0) | (x == 1) | (rows > 2 * few)

    is_pile = (ties >= _FEWEST_IN_A_PILE) & ((ties >= _SHARE_OF_A_PILE * rows) | (x == 0))
    was_pile = np.empty(len(x), bool)
    was_pile[order] = np.maximum.accumulate(np.where(is_pile[order], first_tie, -1)) == first_tie
    return (has_few & is_discrete) | was_pile


def bin_names(bins: np.ndarray, labels: list[str] | None) -> list[str]:
    """A name for each of the distinct bins [k, 2] of a stream. If x holds labels, a value is a place among those."""
    if labels is not None:
        return [labels[int(value)] for value in bins[:, 0]]
    is_value = bins[:, 0] == bins[:, 1]
    digits = digits_for(bins[~is_value].ravel())
    first_rows = "other early rows" if is_value.any() else f"first {_FIRST_ROWS} rows"

    def name(low: float, high: float) -> str:
        if low == high:
            return repr(float(low)).removesuffix(".0")
        if (low, high) == (-np.inf, np.inf):
            return first_rows if len(bins) > 1 else "all rows"
        return f"{'(' if low == -np.inf else '['}{low:.{digits}g}, {high:.{digits}g})"

    return [name(low, high) for low, high in bins]
