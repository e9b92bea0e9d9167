"""Whether a classifier can predict the misses: the excess risk of target coverage (arXiv 2512.11779).

If every x is covered at the level 1 - alpha, nothing predicts a miss better than the constant alpha does. With h(x) for
a classifier's chance of a miss, on rows that it did not see,

    excess risk = mean of sign(h(x) - alpha) (miss - alpha).

Its expectation is at most the mean distance of each x's coverage from 1 - alpha.
"""

from typing import NamedTuple

import numpy as np

_FOLDS = 5
_MOST_ROWS = 20_000
_ROUNDS = 20
_SHRINKAGE = 20  # rows with no residual, added to each cell
_SHUFFLES = 999


class ExcessRisk(NamedTuple):
    value: float
    shortfall: float  # twice its part from rows that are missed too often, and more often than the rest of their bin
    p_value: float  # of predicting so well, if a bin's misses fall at random among its rows


def excess_risk(missed: np.ndarray, groups: np.ndarray, bins: np.ndarray, alpha: float) -> ExcessRisk:
    """From each row's miss, its group [n, columns] along each column, and its bin.

    Each fold is predicted from the earlier ones only, so no row's miss has a part in what predicts it.
    """
    random = np.random.default_rng(0)
    rows = random.permutation(len(missed))[:_MOST_ROWS]
    missed = missed[rows].astype(float)
    groups = groups[rows]
    bins = bins[rows]
    first = len(rows) // _FOLDS
    rates = np.zeros(len(rows))
    shifts = np.zeros(len(rows))
    for fold in np.array_split(np.arange(first, len(rows)), _FOLDS - 1):
        seen = slice(fold[0])
        of_bins = alpha + _cell_means(bins[seen], missed[seen] - alpha, bins.max() + 1)
        rates[fold] = of_bins[bins[fold]]
        shifts[fold] = _boosted(groups[seen], missed[seen] - of_bins[bins[seen]], groups[fold])
    bins = bins[first:]
    missed, rates, shifts = (column[first:] for column in (missed, rates, shifts))

    order = np.argsort(bins, kind="stable")
    of_each_bin = np.split(missed[order], np.flatnonzero(np.diff(bins[order])) + 1)
    shuffled = np.array(
        [shifts[order] @ np.concatenate(list(map(random.permutation, of_each_bin))) for _ in range(_SHUFFLES)]
    )
    p_value = (1 + np.sum(shuffled >= shifts @ missed - 1e-9)) / (1 + _SHUFFLES)
    own_rates = (np.bincount(bins, missed) / np.maximum(np.bincount(bins), 1))[bins]
    value = np.mean(np.sign(rates + shifts - alpha) * (missed - alpha))
    shortfall = 2 * np.mean((shifts > 0) * (missed - np.maximum(own_rates, alpha)))
    return ExcessRisk(float(value), float(shortfall), float(p_value))


def _boosted(groups: np.ndarray, residuals: np.ndarray, asked: np.ndarray) -> np.ndarray:
    """Boost the means of cells: those of the best column, or of its best pair, while one passes Akaike's test."""
    size = int(max(groups.max(), asked.max())) + 1
    variance = residuals.var()
    found = np.zeros(len(asked))

    def cells(table: np.ndarray, columns: tuple[int, int]) -> np.ndarray:
        return table[:, columns[0]] * size + table[:, columns[1]]

    def gain(columns: tuple[int, int]) -> float:
        own = cells(groups, columns)
        counts = np.bincount(own)
        return float(np.sum((np.bincount(own, residuals) ** 2 - 2 * variance * counts) / (counts + _SHRINKAGE)))

    for _ in range(_ROUNDS):
        column = max(range(groups.shape[1]), key=lambda own: gain((own, own)))
        best = max(((column, other) for other in range(groups.shape[1])), key=gain)
        if gain(best) <= 0:
            break
        step = 0.5 * _cell_means(cells(groups, best), residuals, size * size)
        residuals = residuals - step[cells(groups, best)]
        found += step[cells(asked, best)]
    return found


def _cell_means(cells: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    return np.bincount(cells, values, count) / (np.bincount(cells, minlength=count) + _SHRINKAGE)
