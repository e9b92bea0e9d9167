"""Trees as plain arrays, which hold only what a prediction needs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

_PATHS_AT_ONCE = 2**16


class Tree(NamedTuple):
    """The fields of `Trees`, for one."""

    feature: np.ndarray
    threshold: np.ndarray
    children: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(frozen=True)
class Trees:
    """Each tree's forks and leaves, padded to those of the largest. Fork 0 is the root."""

    feature: np.ndarray  # [trees, forks]
    threshold: np.ndarray  # [trees, forks] Rows are compared in its dtype. One at or under it goes to the first child.
    children: np.ndarray  # [trees, forks, 2]: a fork's number, or ~j for leaf j
    values: np.ndarray  # [trees, leaves, outputs]

    @classmethod
    def of(cls, fitted: Sequence[Any]) -> "Trees":
        """From scikit-learn's regression trees, with no change to any prediction."""
        return cls.join([_without_statistics(own.tree_) for own in fitted])

    @classmethod
    def join(cls, trees: Sequence[Tree]) -> "Trees":
        feature, threshold, children, values = map(_stacked, zip(*trees, strict=True))
        single = values.astype(np.float32)
        return cls(_narrowed(feature), threshold, _narrowed(children), single if (single == values).all() else values)

    def leaves(self, x: np.ndarray) -> np.ndarray:
        """[trees, rows] The leaf of each row of x, which has no missing values."""
        x = np.ascontiguousarray(x, self.threshold.dtype)
        cuts = range(0, len(x), max(_PATHS_AT_ONCE // len(self.feature), 1))
        return np.hstack([self._descend(block) for block in np.split(x, cuts[1:])])

    def _descend(self, x: np.ndarray) -> np.ndarray:
        """All rows step down all trees together. A path that has reached its leaf drops out."""
        n_trees, n_forks = self.feature.shape
        found = np.empty(n_trees * len(x), np.intp)
        path = np.arange(len(found))
        root = np.repeat(np.arange(n_trees) * n_forks, len(x))
        row_start = np.tile(np.arange(len(x)) * x.shape[1], n_trees)
        fork = root
        while len(path):
            goes_right = x.take(row_start + self.feature.take(fork)) > self.threshold.take(fork)
            child = self.children.take(2 * fork + goes_right)
            if child.min() < 0:
                found[path] = ~child
                going = np.flatnonzero(child >= 0)
                path = path.take(going)
                root = root.take(going)
                row_start = row_start.take(going)
                child = child.take(going)
            fork = root + child
        return found.reshape(n_trees, len(x))

    def mean(self, x: np.ndarray) -> np.ndarray:
        """[rows, outputs] The mean of the trees' predictions."""
        total = np.zeros((len(x), self.values.shape[2]))
        for values, leaves in zip(self.values, self.leaves(x), strict=True):
            total += values[leaves]
        return total / len(self.values)


def tree_of(is_fork: np.ndarray, feature: Any, threshold: Any, children: np.ndarray, values: np.ndarray) -> Tree:
    """From columns with an entry for every node, whether fork or leaf. `children` [nodes, 2] holds nodes' places."""
    if not is_fork.any():  # A root that is a leaf becomes a fork with that leaf on both sides.
        return Tree(np.zeros(1, int), np.zeros(1, threshold.dtype), np.full((1, 2), ~0), values)
    number = np.where(is_fork, is_fork.cumsum() - 1, ~((~is_fork).cumsum() - 1))
    return Tree(feature[is_fork], threshold[is_fork], number[children[is_fork]], values[~is_fork])


def _without_statistics(tree: Any) -> Tree:
    # Rows are float32, so they compare with a threshold as they do with the float32 at or under it.
    nearest = tree.threshold.astype(np.float32)
    threshold = np.where(nearest > tree.threshold, np.nextafter(nearest, np.float32(-np.inf)), nearest)
    children = np.column_stack([tree.children_left, tree.children_right])
    return tree_of(tree.children_left >= 0, tree.feature, threshold, children, tree.value[:, :, 0])


def _stacked(arrays: Sequence[np.ndarray]) -> np.ndarray:
    stacked = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stacked, arrays, strict=True):
        row[: len(array)] = array
    return stacked


def _narrowed(numbers: np.ndarray) -> np.ndarray:
    """In the smallest signed type that holds them."""
    return numbers.astype(np.min_scalar_type(-1 - np.abs(numbers).max()))
