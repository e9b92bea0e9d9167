"""The values that y can take, guessed from training rows, and sets that are fit to show. All of it is in NumPy.

A guess may be wrong, so a y that breaks it gets the worst score. If b of a bin's m ranked rows do, any other y beats
at most b more rows than it did. So the set at the level alpha - b / (m + 1), cut to the possible values, holds the
exact one. An impossible y is a member only if that set is the whole line, which is therefore never cut.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cops_jax._core.level_sets import LINE, Sets, possible_part

_FEWEST_ROWS = 20  # to guess from
_FEWEST_IN_A_PILE = 5
_LEAST_SHARE_OF_A_PILE = 0.01
_LEAST_SAVING = 0.2  # of the stretch that some pieces span
_SIZEABLE = 0.25  # a piece, as a share of its set
_CLEAR_GAP = 0.03  # as a share of the hull
_OFTEN = 0.1  # as a share of the sets
_ROUNDING = 1e-12


@dataclasses.dataclass(frozen=True)
class Support:
    """A range, and whether only its whole numbers are possible."""

    low: float = -np.inf
    high: float = np.inf
    is_whole: bool = False

    @classmethod
    def guess(cls, y: np.ndarray, *, has_bounds: bool, whole: bool | None) -> "Support":
        """What these rows show, of whatever the user has left open."""
        is_enough = len(y) >= _FEWEST_ROWS
        is_whole = bool(is_enough and (y == np.floor(y)).all() if whole is None else whole)
        if has_bounds or not is_enough:
            return cls(is_whole=is_whole)
        return cls(_lower_bound(y), 0.0 - _lower_bound(-y), is_whole)

    @classmethod
    def around(cls, supports: Sequence["Support"]) -> "Support":
        """The least that holds them all."""
        lows, highs, wholes = zip(*map(dataclasses.astuple, supports), strict=True)
        return cls(min(lows), max(highs), all(wholes))

    def within(self, bounds: Any) -> "Support":
        return Support(max(self.low, float(bounds[0])), min(self.high, float(bounds[1])), self.is_whole)

    def holds(self, y: np.ndarray) -> np.ndarray:
        return (self.low <= y) & (y <= self.high) & ((y == np.floor(y)) | (not self.is_whole))

    def nearest(self, y: np.ndarray) -> np.ndarray:
        return (np.round(y) if self.is_whole else y).clip(self.low, self.high) + 0.0  # which turns -0 into 0

    def inward(self, ends: np.ndarray, side: int) -> np.ndarray:
        """Lower or upper ends, by the side's sign, moved past whatever is impossible."""
        ends = np.minimum(ends, self.high) if side > 0 else np.maximum(ends, self.low)
        return (side * np.floor(side * ends) if self.is_whole else ends) + 0.0

    def cut(self, sets: Any, line: Any = LINE) -> Sets:
        """The possible part of each set but the whole line. If it has none, the possible value nearest to it.

        Sets that were already cut to some bounds have those as their `line`.
        """
        if self == Support():
            return sets
        is_whole_line = (sets.lower[..., :1] <= line[0]) & (sets.upper[..., :1] >= line[1])
        lower, upper = possible_part(np, sets.lower, sets.upper, self.low, self.high, self.is_whole)
        lower = np.where(is_whole_line, sets.lower, lower)
        upper = np.where(is_whole_line, sets.upper, upper)
        return Sets(lower, upper, sets.merged)

    def __str__(self) -> str:
        kind = "a whole number" if self.is_whole else "any number"
        limits = [
            f"{words} {end:.15g}" for words, end in (("from", self.low), ("up to", self.high)) if np.isfinite(end)
        ]
        return " ".join([kind, *limits])


def _lower_bound(y: np.ndarray) -> float:
    """The least y if rows pile up there, and else 0 if none is negative."""
    least = float(y.min())
    if max(_FEWEST_IN_A_PILE, _LEAST_SHARE_OF_A_PILE * len(y)) <= np.sum(y == least):
        return least + 0.0
    return 0.0 if least >= 0 else -np.inf


@dataclasses.dataclass(frozen=True)
class Guess:
    """A support, and what the ranked rows that break it cost."""

    support: Support
    excess: np.ndarray  # [bins]: b / (m + 1), or with weights their share of all weight

    @classmethod
    def of(
        cls, support: Support, y: np.ndarray, bins: np.ndarray, n_bins: int, weights: np.ndarray | None = None
    ) -> "Guess":
        """Try the support on the ranked rows."""
        own = np.ones(len(y)) if weights is None else weights / (weights.max(initial=0) or 1)
        broken = np.bincount(bins, own * ~support.holds(y), n_bins)
        total = np.bincount(bins, own, n_bins) + (weights is None)
        return cls(support, np.where(broken > 0, broken / np.where(total > 0, total, 1) + _ROUNDING, 0))

    @property
    def notice(self) -> str | None:
        """What to tell the user if it was wrong."""
        if not self.excess.any():
            return None
        return (
            f"The training rows showed y to be {self.support}, but a ranked row is not. Coverage still holds, by wider "
            "sets, which are the whole line if such rows are many."
        )

    def as_notes(self) -> dict[str, Any]:
        """As JSON can hold it."""
        low, high = (end if np.isfinite(end) else None for end in (self.support.low, self.support.high))
        return {"low": low, "high": high, "whole": self.support.is_whole, "excess": self.excess.tolist()}

    @classmethod
    def from_notes(cls, notes: Any, n_bins: int) -> "Guess":
        match notes:
            case {
                "low": float() | None as low,
                "high": float() | None as high,
                "whole": bool(whole),
                "excess": [*excess],
            }:
                support = Support(-np.inf if low is None else low, np.inf if high is None else high, whole)
                is_sound = all(isinstance(share, int | float) and 0 <= share < 2 for share in excess)
                if support.low <= support.high and len(excess) == n_bins and is_sound:
                    return cls(support, np.array(excess, np.float64))
        raise ValueError("they do not describe the values that y can take")

    def excess_in(self, bins: np.ndarray) -> np.ndarray:
        """That of each query's bin. One that was never fitted has none."""
        return np.append(self.excess, 0)[bins]

    def sets(
        self, ask: Callable[[np.ndarray], Any], alpha: np.ndarray, bins: Callable[[], np.ndarray], line: Any = LINE
    ) -> Sets:
        """The queries' sets of possible values. `ask` gives their plain sets at any alpha."""
        found = ask(alpha)
        excess = self.excess_in(bins()) if self.excess.any() else np.zeros(0)
        for share in np.unique(excess[excess > 0]):
            wider = ask(np.maximum(alpha - share, _ROUNDING))
            own = excess == share
            lower = np.where(own[:, None], wider.lower, found.lower)
            upper = np.where(own[:, None], wider.upper, found.upper)
            found = Sets(lower, upper, np.where(own, wider.merged, found.merged))
        return self.support.cut(found, line)


def has_real_modes(lower: np.ndarray, upper: np.ndarray) -> bool:
    """Whether sets [q, slots] often have two sizeable pieces and a clear gap. An island or a dip is no mode."""
    is_used = lower <= upper
    with np.errstate(invalid="ignore"):
        lengths = np.sort(np.pad(np.where(is_used, upper - lower, 0), [(0, 0), (1, 0)]))
    hulls = upper.max(axis=1, where=is_used, initial=-np.inf) - lower.min(axis=1, where=is_used, initial=np.inf)
    total = lengths.sum(axis=1)
    return bool(np.mean((lengths[:, -2] > _SIZEABLE * total) & (total < (1 - _CLEAR_GAP) * hulls)) >= _OFTEN)


def without_minor_gaps(sets: Any, *, is_whole: bool) -> Sets:
    """Join each run of pieces whose gaps save under a fifth of its span.

    That only enlarges sets, and keeps them nested. Of whole numbers, it is the values that count, and not the lengths.
    """
    while (most := int(sets.count.max(initial=0))) > 1:
        lower = sets.lower[..., :most]
        upper = sets.upper[..., :most]
        joined = sets.upper.copy()
        with np.errstate(invalid="ignore"):  # An unused slot gives NaN, and so joins nothing.
            gaps = np.where(lower[..., 1:] <= upper[..., 1:], lower[..., 1:] - upper[..., :-1] - is_whole, np.nan)
            for first in range(most - 1):
                spans = upper[..., first + 1 :] - lower[..., [first]] + is_whole
                is_minor = np.cumsum(gaps[..., first:], axis=-1) < _LEAST_SAVING * spans
                reached = np.where(is_minor & (spans < np.inf), upper[..., first + 1 :], -np.inf).max(axis=-1)
                joined[..., first] = np.maximum(joined[..., first], reached)
        if (joined == sets.upper).all():
            break
        sets = Sets(sets.lower, joined, sets.merged)
    return sets
