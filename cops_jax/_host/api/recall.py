"""What plain calls have worked out about a band, kept for as long as the band is.

A band cannot change, so a kept result is the one that a new call would give. It is no part of the band: copies,
pickles and files hold none.
"""

import threading
import weakref
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

from cops_jax._base import current_plan, is_traced

T = TypeVar("T")

_MOST_RESULTS = 32  # for each band. The one that was used longest ago makes room.

_results: weakref.WeakKeyDictionary[Any, dict[Hashable, Any]] = weakref.WeakKeyDictionary()
_lock = threading.Lock()


def recalled(band: Any, question: Hashable, compute: Callable[[], T]) -> T:
    """`compute()`, or what it gave when this band was last asked this question. The result must not hold the band."""
    question = question, current_plan(), jax.sharding.get_abstract_mesh()
    with _lock:
        known = _results.setdefault(band, {})
        if question in known:
            known[question] = known.pop(question)
            return known[question]
    result = compute()
    if not is_traced(result):
        with _lock:
            known[question] = result
            if len(known) > _MOST_RESULTS:
                del known[next(iter(known))]
    return result
