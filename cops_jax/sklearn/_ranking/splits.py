"""Which rows train and which are ranked. Nothing here looks at y."""

import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cops_jax._base import fetch
from cops_jax._base.inputs import ArrayLike, as_labels
from cops_jax._core.ranks import fewest_rows, required_rank
from cops_jax._host.threads import in_turn

_MISSES_WANTED = 5  # A bin's threshold is steady once this many of its ranked rows lie beyond it.

# More ranked rows than these would do more good in training.
_ENOUGH_ROWS = 1500
_ENOUGH_MISSES = 30


class Split(NamedTuple):
    """Row numbers, in random order. With subjects, each ranked subject gives one row, and its others are in neither."""

    training: np.ndarray
    ranked: np.ndarray


class Subjects(NamedTuple):
    """The units that are independent of each other. Without `subjects=`, each row is one."""

    of_row: np.ndarray  # [n]
    order: np.ndarray  # all rows, in random order
    delegates: np.ndarray  # one random row of each subject, in random order

    @classmethod
    @in_turn()
    def draw(cls, subjects: ArrayLike | None, n: int, random: np.random.RandomState) -> "Subjects":
        order = random.permutation(n)
        if subjects is None:
            return cls(np.arange(n), order, order)
        if np.shape(subjects) != (n,):
            raise ValueError(f"subjects has shape {np.shape(subjects)}. Give one label for each of the {n} rows.")
        if (missing := pd.isna(np.asarray(fetch(subjects), dtype=object))).any():
            raise ValueError(f"subjects is missing at row {missing.argmax()}, counting from 0. Give every row a label.")
        of_row = pd.factorize(as_labels(fetch(subjects)))[0]
        if of_row.max() < 1:
            raise ValueError("All rows belong to one subject, but it takes at least 2 to split. Give more subjects.")
        return cls(of_row, order, random.permutation(order[np.unique(of_row[order], return_index=True)[1]]))

    def split(self, ranked: np.ndarray) -> Split:
        """The split that ranks these delegates, and trains on all rows of the other subjects."""
        return Split(self.order[~self.sharing_with(ranked)[self.order]], ranked)

    def sharing_with(self, rows: np.ndarray) -> np.ndarray:
        """[n] Whether a row's subject is that of one of these rows."""
        return np.isin(self.of_row, self.of_row[rows])


def as_mask(rows: np.ndarray, n: int) -> np.ndarray:
    """[n] Whether each row is among these row numbers."""
    return np.bincount(rows, minlength=n) > 0


def single_split(subjects: Subjects, groups: np.ndarray, alpha: float, bins: int, *, half: bool, prefit: bool) -> Split:
    """Choose the rows to rank: about a quarter of each group, or with `half` a half.

    A small group gives up to half, so that each bin expects `_MISSES_WANTED` misses. A large table gives only `enough`.
    """
    own = groups[subjects.delegates]
    sizes = np.bincount(own)
    enough = max(_ENOUGH_ROWS, _ENOUGH_MISSES / alpha, len(own) / 10)
    wanted = np.maximum(sizes * min(0.25, enough / len(own)), np.minimum(_MISSES_WANTED * bins / alpha, sizes / 2))
    halves = np.diff((np.cumsum(sizes) + 1) // 2, prepend=0)  # Groups of odd size take turns with the odd row.
    # Coverage is nearest to 1 - alpha at the fewest rows that allow a whole number of misses.
    rounded = np.minimum(fewest_rows(alpha, np.round(wanted * alpha)), fewest_rows(alpha, required_rank(alpha, halves)))
    needed = fewest_rows(alpha)
    counts = halves if half else np.where(halves >= needed, np.maximum(rounded, needed), halves)
    # More than half is ranked only where that makes the difference between a bounded set and the whole line.
    counts = np.where(sizes >= (needed + 1 if prefit else 1.5 * needed), np.maximum(counts, needed), counts)
    return subjects.split(subjects.delegates[_places_within(own) < counts[own]])


def cross_splits(cv: Any, subjects: Subjects, groups: np.ndarray, *, has_subjects: bool) -> list[Split]:
    """One split for each fold. A number of folds divides each group evenly."""
    delegates = subjects.delegates
    if isinstance(cv, numbers.Integral) and 2 <= int(cv) <= len(delegates):
        dealt = delegates[np.argsort(groups[delegates], kind="stable")]
        return [subjects.split(dealt[fold :: int(cv)]) for fold in range(int(cv))]
    if not hasattr(cv, "get_n_splits"):
        raise ValueError(f"cv must be None, a splitter, or a number of folds from 2 to {len(delegates)}; got {cv!r}.")
    folds = _test_folds(cv, subjects.of_row, names_groups=bool(groups.any()), has_subjects=has_subjects)
    if len(folds) < 2 or not np.array_equal(np.sort(np.concatenate(folds)), np.arange(len(groups))):
        raise ValueError(
            "cv must put each row into exactly one test fold, of at least 2. Use KFold, or a number of folds."
        )
    if any(subjects.sharing_with(fold).sum() > len(fold) for fold in folds):
        raise ValueError("cv divides a subject's rows. Give a number of folds.")
    return [subjects.split(delegates[np.isin(delegates, fold)]) for fold in folds]


@in_turn()
def _test_folds(splitter: Any, subjects: np.ndarray, *, names_groups: bool, has_subjects: bool) -> list[np.ndarray]:
    """A splitter sees the number of rows and, if it splits by groups, the subjects."""
    name = type(splitter).__name__
    ancestry = " ".join(cls.__name__ for cls in type(splitter).__mro__ if not cls.__name__.endswith("Mixin"))
    by_groups = "Group" in ancestry
    if by_groups and names_groups and not has_subjects:
        raise ValueError(
            f"cv={name} splits by subjects=, which was not given. Here groups= and group_by name groups that must "
            "each be covered, and do not choose folds. Pass the labels as subjects=, or give a number of folds."
        )
    try:
        splits = splitter.split(np.empty((len(subjects), 0)), groups=subjects if by_groups else None)
        return [test for _, test in splits]
    except (TypeError, ValueError) as error:
        if "Stratified" in ancestry:
            raise ValueError(
                f"cv={name} chooses folds by y, but the guarantee needs folds that ignore y. Give a number of folds, "
                "which also divides each named group evenly."
            ) from None
        raise ValueError(
            f"cv={name} could not split the rows: {error} A splitter sees neither the columns of X nor y, and its "
            "groups are the subjects=. Give a number of folds instead."
        ) from error


def without_surplus(ranked: np.ndarray, bins: np.ndarray, alpha: float) -> np.ndarray:
    """The ranked rows, less those of each bin that would only raise its coverage above 1 - alpha.

    At alpha = 0.1, a set may leave out 4 of 49 rows, and also 4 of 40: that is 0.920 against 0.902. Which rows go
    depends only on their bins and their random order, so the guarantee holds as before.
    """
    sizes = np.bincount(bins)
    misses = required_rank(alpha, sizes)
    return ranked[_places_within(bins) < np.where(misses > 0, fewest_rows(alpha, misses), sizes)[bins]]


@in_turn()
def _places_within(labels: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same label."""
    return pd.Series(labels).groupby(labels).cumcount().to_numpy()


def warn_if_rows_repeat(numbers: np.ndarray, stacklevel: int) -> None:
    """Warn if most distinct rows occur more than once, though the columns are too fine for that to be chance."""
    with in_turn():
        counts = np.unique(pd.util.hash_pandas_object(pd.DataFrame(numbers), index=False), return_counts=True)[1]
    if len(counts) < 10 or np.mean(counts > 1) < 0.5:
        return
    columns = [values for column in numbers.T if len(values := np.unique(column[np.isfinite(column)])) > 9]
    log_cells = sum(np.log(np.ptp(values) / np.quantile(np.diff(values), 0.1)) for values in columns)
    if log_cells > np.log(5 * len(counts)):
        warnings.warn(
            f"X has {len(numbers):,} rows but only {len(counts):,} distinct ones. If rows that repeat belong to one "
            "subject, sets for new subjects will cover far too rarely: pass subjects= to fit, or --subject to the "
            "command. If all rows are independent, subjects=range(len(y)) says so.",
            stacklevel=stacklevel + 1,
        )
