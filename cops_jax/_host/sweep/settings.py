"""The settings of a sweep, and its results. A *part* is one program: it has one value of each static setting."""

import collections
import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence, Sized
from typing import Any

import jax
import numpy as np

from cops_jax._base import inputs, is_key
from cops_jax._base.inputs import ArrayLike
from cops_jax._host.files import digest
from cops_jax._host.sweep.tracing import Program, without_addresses

_LONGEST_LABEL = 64


@dataclasses.dataclass(frozen=True)
class Settings:
    """A *cell* is one combination of the traced settings. Cells are numbered with the last name running fastest."""

    names: tuple[str, ...]  # in the order of the result's axes
    static: dict[str, list[Any]]
    traced: dict[str, np.ndarray]
    labels: dict[str, list[str]]  # by which another process knows each value

    @classmethod
    def of(cls, settings: Mapping[str, Any], static_argnames: str | Iterable[str]) -> "Settings":
        if not isinstance(settings, Mapping):
            raise TypeError("settings must map names to lists of values, such as {'alpha': [0.05, 0.1]}.")
        named = [static_argnames] if isinstance(static_argnames, str) else list(static_argnames)
        if unknown := [name for name in named if name not in settings]:
            raise ValueError(
                f"static_argnames has {unknown}, which settings lacks. Give each of them its values there."
            )
        static = {}
        traced = {}
        for name, values in settings.items():
            if isinstance(values, str | Mapping | set) or not _is_filled(values):
                raise ValueError(f"settings[{name!r}] must be a non-empty list of values.")
            if name in named:
                static[name] = values.tolist() if getattr(values, "ndim", 0) == 1 else list(values)
            else:
                traced[name] = _as_traced(name, values)
        labels = {name: _numbered(map(_static_label, values)) for name, values in static.items()}
        labels |= {name: _numbered(map(_traced_label, values)) for name, values in traced.items()}
        return cls(tuple(settings), static, traced, labels)

    @property
    def n_cells(self) -> int:
        return math.prod(map(len, self.traced.values()))

    def parts(self) -> Iterator[tuple[dict[str, Any], dict[str, str]]]:
        """The static values of each part, and their labels."""
        for choice in itertools.product(*(range(len(values)) for values in self.static.values())):
            places = dict(zip(self.static, choice, strict=True))
            values = {name: self.static[name][place] for name, place in places.items()}
            yield values, {name: self.labels[name][place] for name, place in places.items()}

    def grid(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        """The value of each traced setting in these cells."""
        return {name: self.traced[name][places] for name, places in self._places(cells).items()}

    def cell_labels(self, cells: np.ndarray) -> list[list[str]]:
        """For each cell, its labels in the alphabetical order of the names."""
        places = self._places(cells)
        return [[self.labels[name][places[name][j]] for name in sorted(places)] for j in range(len(cells))]

    def _places(self, cells: np.ndarray) -> dict[str, np.ndarray]:
        shape = tuple(map(len, self.traced.values()))
        return dict(zip(self.traced, np.unravel_index(cells, shape) if shape else (), strict=True))

    def joined(self, parts: Sequence["Part"]) -> Any:
        """The results of all parts, with an axis for the replications and then one for each setting."""
        stored_order = [*self.static, *self.traced]
        axes = [1 + stored_order.index(name) for name in self.names]
        lengths = [len(self.labels[name]) for name in stored_order]

        def join(*leaves: np.ndarray) -> np.ndarray:
            stacked = _stacked(leaves)
            shaped = stacked.reshape(len(stacked), *lengths, *stacked.shape[3:])
            return shaped.transpose(0, *axes, *range(1 + len(axes), shaped.ndim))

        structure = jax.tree.structure(parts[0].program.results)
        return jax.tree.unflatten(structure, map(join, *(part.results for part in parts)))


@dataclasses.dataclass(frozen=True)
class Part:
    """One program and its results, which have an axis for the replications and one for the cells.

    They fill as it runs.
    """

    labels: dict[str, str]  # of its static values
    program: Program
    results: list[np.ndarray]
    done: np.ndarray
    doubtful: np.ndarray  # whether a stored result may be another program's

    @classmethod
    def empty(cls, labels: dict[str, str], program: Program, replications: int, n_cells: int) -> "Part":
        shapes = jax.tree.leaves(program.results)
        if not shapes or any(map(is_key, shapes)):
            raise ValueError("experiment must return arrays of numbers. For a key, return jax.random.key_data(key).")
        results = [np.zeros((replications, n_cells, *leaf.shape), leaf.dtype) for leaf in shapes]
        return cls(labels, program, results, *np.zeros((2, replications, n_cells), bool))

    def check_fits_with(self, other: "Part") -> None:
        """Refuse results that cannot be stacked with those of another part."""
        ours, theirs = (jax.tree.map(lambda leaf: leaf.ndim, part.program.results) for part in (self, other))
        if jax.tree.flatten(ours) != jax.tree.flatten(theirs):
            raise ValueError(
                f"The results at {self.labels} and at {other.labels} cannot be stacked: their numbers of axes are "
                f"{ours} and {theirs}. Return the same pytree for every setting. Only the lengths of axes may differ."
            )


def blocks(wanted: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Cover the flags [replications, cells] by blocks of some replications times some cells."""
    cells_by_pattern = collections.defaultdict(list)
    for cell in np.flatnonzero(wanted.any(axis=0)):
        cells_by_pattern[wanted[:, cell].tobytes()].append(cell)
    for cells in cells_by_pattern.values():
        yield np.flatnonzero(wanted[:, cells[0]]), np.array(cells)


def _is_filled(values: ArrayLike) -> bool:
    return np.iterable(values) and isinstance(values, Sized) and len(values) > 0


def _as_traced(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.asarray(inputs.as_array(f"settings[{name!r}]", values))
    except ValueError as error:
        raise ValueError(f"{error} Or pass static_argnames={name!r}: a static setting can have any values.") from None


def _traced_label(value: np.ndarray) -> str:
    """A value's label. It is the same for 1 and 1.0, since one more value can turn a list of integers into floats."""
    numbers = [int(number) if float(number).is_integer() else number for number in value.ravel().tolist()]
    return _shortened(repr(numbers if value.ndim else numbers[0]))


def _static_label(value: object) -> str:
    return _shortened(without_addresses(repr(value.item() if isinstance(value, np.generic) else value)))


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL // 2]}... {digest(text)[:24]}"


def _numbered(labels: Iterable[str]) -> list[str]:
    """Tell apart labels that repeat, as those of lambdas do, by their order."""
    seen: collections.Counter[str] = collections.Counter()
    distinct = []
    for label in labels:
        seen[label] += 1
        distinct.append(label if seen[label] == 1 else f"{label} #{seen[label]}")
    return distinct


def _stacked(leaves: Sequence[np.ndarray]) -> np.ndarray:
    """Stack results on a new second axis. If their shapes differ, what each lacks of the largest is masked."""
    if len(leaves) == 1:
        return leaves[0][:, None]
    if all(leaf.shape == leaves[0].shape for leaf in leaves):
        return np.stack(leaves, axis=1)
    replications, *largest = np.max([leaf.shape for leaf in leaves], axis=0)
    dtype = np.result_type(*leaves)
    stacked = np.ma.masked_array(
        np.full((replications, len(leaves), *largest), np.nan if dtype.kind == "f" else 0, dtype)
    )
    stacked[...] = np.ma.masked
    for number, leaf in enumerate(leaves):
        corner: Any = (slice(None), number, *map(slice, leaf.shape[1:]))
        stacked[corner] = leaf
    return stacked
