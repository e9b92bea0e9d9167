"""x as the user gives it, with names, dates or labels, and as the programs take it."""

import dataclasses
import re
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np

from cops_jax._base import inputs
from cops_jax._base.inputs import AnyArray, Clock, Codes, Names
from cops_jax._core.bands import Band, Boxes, Labels, Partition, Whole
from cops_jax._host.api.notices import note_dependence

_LIKE_A_VALUE = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?|\d+([-/.])\d+\2\d+.*|\d{4}-\d\d")


class SmallBinWarning(UserWarning):
    """Some bins hold too few rows for this alpha, so their sets are the whole line."""


class Covariates(NamedTuple):
    """The x of a fit as numbers, and what a band must remember to read later ones alike."""

    x: Any
    partition: Partition | None  # without codes
    columns: tuple[str, ...] | None
    codes: Codes

    @classmethod
    def read(cls, x: Any, partition: Partition | None, mask: Any) -> "Covariates":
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

    def named(self, band: Band) -> Band:
        """A band over the numbers, as one over x."""
        return dataclasses.replace(band, partition=band.partition._coded(self.codes), columns=self.columns)


def _learn(x: Any, partition: Partition | None) -> Codes:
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


def _unknown(x: Any, numbers: np.ndarray, names: Names, mask: Any = None) -> list[str]:
    """A few of the labels in x that have no bin."""
    unknown = numbers[:, 0] == len(names.labels)
    unknown &= True if mask is None else np.asarray(mask)
    return sorted(set(inputs.as_labels(inputs.split_columns(x)[0])[unknown]))[:8] if unknown.any() else []


def _check_known(x: Any, numbers: np.ndarray, names: Names, mask: Any) -> None:
    mask = inputs.as_mask("mask", mask, len(numbers))
    if not inputs.is_traced(mask) and (unknown := _unknown(x, numbers, names, mask)):
        raise ValueError(f"x holds the labels {unknown}, which label_bins was not given. Use label_bins(x).")


def check_band(band: Any) -> None:
    """Refuse anything but one band in the precision that it was fitted in."""
    if not isinstance(band, Band):
        raise TypeError(f"Expected a Band from fit, or the .band of tune's result; got {type(band).__name__}.")
    if band.counts.ndim != 1:
        raise ValueError("This is a batch of bands. Use it inside jax.vmap, or pick one with jax.tree.map.")
    if band._float64 and jax.dtypes.canonicalize_dtype(band.bounds.dtype) != np.float64:
        raise ValueError(f"This band was fitted in float64, which is off here. First {inputs.X64_CURE}.")


def read_queries(band: Band, x: Any) -> tuple[Band, AnyArray]:
    """The band without codes, and x [q, d] in the numbers that it takes."""
    check_band(band)
    partition = band.partition
    x = inputs.match_columns(x, band.columns)
    numbers = partition._prepare(x)
    if band.x_bandwidth is not None and numbers.shape[1] != len(band.x_bandwidth):
        raise ValueError(f"x has shape {numbers.shape}, but {len(band.x_bandwidth)} column(s) were fitted. Pass those.")
    inputs.check_finite("x", numbers)
    if partition._codes is None:
        return band, inputs.as_floats(numbers)
    if isinstance(names := partition._codes[0], Names) and (unknown := _unknown(x, numbers, names)):
        warnings.warn(f"The labels {unknown} were not fitted, so their sets are the whole line.", SmallBinWarning, 3)
    return without_codes(band), inputs.as_floats(numbers)


def without_codes(band: Band) -> Band:
    """The same band over the numbers that stand for its dates or labels."""
    return dataclasses.replace(band, partition=band.partition._coded(None))
