"""x as the user gives it, with names, dates or labels, and as the programs take it."""

import dataclasses
import re
import warnings
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jax import Array

from cops_jax._base import inputs, padded_queries, resized
from cops_jax._base.inputs import AnyArray, ArrayLike, Clock, Codes, Names
from cops_jax._core.bands import Band, Boxes, Labels, NewRows, Partition, Whole
from cops_jax._core.learned import LearnedBand
from cops_jax._core.scores import Ranks
from cops_jax._host.api.notices import note_dependence

AnyBand: TypeAlias = Band | Ranks
B = TypeVar("B", Band, Ranks)

_SOURCES: dict[type, str] = {
    Band: "a Band from fit, or the .band of tune's result",
    LearnedBand: "a band from learned.fit",
    Ranks: "ranks from scores.fit",
}
_HOW_TO_ASK: dict[type, str] = {
    Band: "This band is from cops_jax.fit. Ask it with cops_jax.predict or cops_jax.p_values.",
    LearnedBand: "This band is from cops_jax.learned.fit. Ask it with cops_jax.learned.predict or its p_values.",
    Ranks: "These ranks are from cops_jax.scores.fit. Ask them with cops_jax.scores.threshold or its p_values.",
}
_LIKE_A_VALUE = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|\d+([-/.])\d+\2\d+.*|\d{4}-\d\d")


class SmallBinWarning(UserWarning):
    """Some bins hold too few rows for this alpha, so their sets are the whole line."""


class Covariates(NamedTuple):
    """The x of a fit as numbers, and what a band must remember to read later ones alike."""

    x: ArrayLike
    partition: Partition | None  # without codes
    columns: tuple[str, ...] | None
    codes: Codes

    @classmethod
    def read(cls, x: Any, partition: Partition | None, mask: ArrayLike | None) -> "Covariates":
        """A partition's own order of columns and its codes hold. Labels with no partition get a bin each."""
        columns = (partition.columns if isinstance(partition, Boxes) else None) or inputs.column_names(x)
        x = inputs.match_columns(x, columns)
        if partition is not None and partition._codes:
            codes: Codes = partition._codes
        else:
            x = inputs.parse_times(x)
            codes = _learn(x, partition)
        numbers = inputs.encode(x, codes)
        if codes and isinstance(codes[0], Names):
            _check_known(x, numbers, codes[0], mask)
            partition = Labels(len(codes[0].labels))
        if any(isinstance(code, Clock) and code.kind.startswith("dates") for code in codes or ()):
            note_dependence()
        return cls(numbers, partition and partition._coded(None), columns, codes)

    def named(self, band: B) -> B:
        """A band over the numbers, as one over x."""
        return dataclasses.replace(band, partition=band.partition._coded(self.codes), columns=self.columns)


def _learn(x: ArrayLike, partition: Partition | None) -> Codes:
    codes = inputs.learn_codes(x)
    if codes and isinstance(codes[0], Names) and partition is None:
        _check_not_values(codes[0].labels)
    if codes is None or partition is None:
        return codes
    if not isinstance(codes[0], Names):
        if isinstance(partition, Whole):
            return codes
        raise ValueError("x holds dates or times, but the bins were made from numbers. Make them from dates too.")
    if not isinstance(partition, Labels) or partition.n_labels < len(codes[0].labels):
        raise ValueError(f"x holds {len(codes[0].labels)} labels, which these bins do not suit. Use label_bins(x).")
    return codes


def _check_not_values(labels: tuple[str, ...]) -> None:
    """Numbers or dates that were left as text, often by one bad cell, would get a bin each."""
    others = [label for label in labels if not _LIKE_A_VALUE.fullmatch(label)]
    if 2 * len(others) < len(labels):
        raise ValueError(
            f"x holds numbers or dates as text{f', beside {others[:3]}' if others else ''}. Convert it, as with "
            "pandas.to_numeric or pandas.to_datetime. If these are groups, pass label_bins(x) as the partition."
        )


def _unknown(x: ArrayLike, numbers: np.ndarray, names: Names, mask: ArrayLike | None = None) -> list[str]:
    """A few of the labels in x that have no bin."""
    unknown = numbers[:, 0] == len(names.labels)
    unknown &= True if mask is None else np.asarray(mask)
    return sorted(set(inputs.as_labels(inputs.split_columns(x)[0])[unknown]))[:8] if unknown.any() else []


def _check_known(x: Any, numbers: np.ndarray, names: Names, mask: ArrayLike | None) -> None:
    mask = inputs.as_mask("mask", mask, len(numbers))
    if not inputs.is_traced(mask) and (unknown := _unknown(x, numbers, names, mask)):
        raise ValueError(f"x holds the labels {unknown}, which label_bins was not given. Use label_bins(x).")


def check_partition(partition: object) -> None:
    if not isinstance(partition, Partition | None):
        raise TypeError(f"partition must come from a function such as quantile_bins(x, 10); got {partition!r}.")


def check_band(band: object, kind: type = Band) -> None:
    """Refuse anything but one band of this kind, in the precision that it was fitted in."""
    if not isinstance(band, Band | Ranks):
        raise TypeError(f"Expected {_SOURCES[kind]}; got {type(band).__name__}.")
    if not isinstance(band, kind):
        raise TypeError(_HOW_TO_ASK[type(band)])
    assert isinstance(band, Band | Ranks)
    if band.counts.ndim != 1:
        raise ValueError("This is a batch of bands. Use it inside jax.vmap, or pick one with jax.tree.map.")
    if band._float64 and jax.dtypes.canonicalize_dtype(band._dtype) != np.float64:
        raise ValueError(f"This band was fitted in float64, which is off here. First {inputs.X64_CURE}.")


def read_queries(band: Band, x: ArrayLike) -> AnyArray:
    """x [q, d], in the numbers that the band takes."""
    check_band(band)
    x = read_x(band, x, stacklevel=4)
    if band.x_bandwidth is not None and x.shape[1] != len(band.x_bandwidth):
        raise ValueError(f"x has shape {x.shape}, but {len(band.x_bandwidth)} column(s) were fitted. Pass those.")
    return x


def read_x(band: AnyBand, x: ArrayLike, stacklevel: int) -> AnyArray:
    """New x [q, d], in the numbers that the band takes."""
    partition = band.partition
    x = inputs.match_columns(x, band.columns)
    numbers = partition._prepare(x)
    inputs.check_finite("x", numbers)
    warn_of_unseen_labels(partition, x, numbers, stacklevel + 1)
    return inputs.as_floats(numbers)


def warn_of_unseen_labels(partition: Partition, x: ArrayLike, numbers: AnyArray, stacklevel: int) -> None:
    """Warn of labels in x that have no bin. A number out of range gets no warning: it is the way to ask for no bin."""
    names = partition._codes and partition._codes[0]
    if isinstance(names, Names) and (unknown := _unknown(x, numbers, names)):
        message = f"The labels {unknown} were not fitted, so their sets are the whole line."
        warnings.warn(message, SmallBinWarning, stacklevel)


def without_codes(band: B) -> B:
    """Turn a band over dates or labels into one over the numbers that stand for them."""
    return band if band.partition._codes is None else dataclasses.replace(band, partition=band.partition._coded(None))


def new_rows(
    band: AnyBand, x: AnyArray, weights: ArrayLike | None, key: Array | None, *others: Any, **padding: int
) -> NewRows:
    """Checked queries, padded unless any of these or of the `others` is traced."""
    if weights is None and band._weight is not None:
        raise ValueError("This band was fitted with weights, so each query needs its own. Pass them as weights=.")
    if weights is not None and band._weight is None:
        raise ValueError("This band was fitted without weights. Pass weights= to fit or tune as well, or to neither.")
    if key is not None:
        inputs.check_key(key)
    weights = inputs.as_weights(weights, len(x), band._dtype)
    padded = padded_queries(x, band, weights, key, *others, **padding)
    return NewRows(padded, resized(weights, len(padded)), key=key)
