"""The labels that a column held in `fit`, for telling the user of one that it did not.

A model reads a new label as none of its own. The guarantee allows for that as often as it befell the ranked rows, but
not for a label that is new because it is spelled another way.
"""

import contextlib
import contextvars
import dataclasses
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator

from cops_jax._base.inputs import MISSING_LABEL

_MOST_LABELS = 10_000
_OFTEN = 0.25  # the share of rows with a label of their own, from which new ones are to be expected
_COMMON_ROWS = 10  # A label that has so many rows of a batch, and a tenth of them, is no stray.
_SHOWN = 4
_NUMBER = re.compile(r"\+?0*(\d+?)(?:\.0*)?")
_FLAGS = {"true": "1", "false": "0"}


_is_checking = contextvars.ContextVar("is_checking", default=True)


@contextlib.contextmanager
def unchecked_labels() -> Iterator[None]:
    """Give no warning of new labels within a block, for a caller that itself tells the user of them."""
    token = _is_checking.set(False)
    try:
        yield
    finally:
        _is_checking.reset(token)


def are_labels_checked() -> bool:
    return _is_checking.get()


@dataclasses.dataclass(frozen=True)
class KnownLabels:
    """The labels that one column held in `fit`."""

    labels: list[str]
    is_open: bool  # whether new labels are to be expected, as with names or free text

    @classmethod
    def learn(cls, labels: Iterable[str]) -> "KnownLabels":
        counts = Counter(labels)
        # By Good and Turing, the share of rows whose label occurs once estimates the chance of a new label.
        repeated = Counter({label: count for label, count in counts.items() if count > 1})
        is_open = len(counts) - len(repeated) > max(_OFTEN * counts.total(), 1) or len(counts) > _MOST_LABELS
        return cls(sorted(label for label, _ in (repeated if is_open else counts).most_common(_MOST_LABELS)), is_open)

    def describe_unseen(self, labels: Iterable[str]) -> str | None:
        """A few of the labels that are worth a warning, each with the fitted one that it resembles."""
        counts = Counter(labels)
        unseen = sorted(set(counts).difference(self.labels))
        fewest = max(_COMMON_ROWS, counts.total() / 10) if self.is_open else 1
        respelled = [f"{label!r} (fitted: {fitted!r})" for label in unseen if (fitted := self._by_key.get(_key(label)))]
        others = [repr(label) for label in unseen if counts[label] >= fewest and _key(label) not in self._by_key]
        found = respelled + others
        more = [f"and {len(found) - _SHOWN:,} more"] * (len(found) > _SHOWN)
        return ", ".join(found[:_SHOWN] + more) or None

    @functools.cached_property
    def _by_key(self) -> dict[str, str]:
        return {_key(label): label for label in self.labels}


def _key(label: str) -> str:
    """What is left without letter case, margins, leading zeros and the like."""
    text = " ".join(unicodedata.normalize("NFKC", label).casefold().split())
    number = _NUMBER.fullmatch(text)
    return number[1] if number else _FLAGS.get(text, text or MISSING_LABEL)
