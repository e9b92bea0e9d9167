"""Sharing scikit-learn and pandas among threads.

Nearly every call of those two swaps the process's warning filters for a copy, and later swaps them back. When two
threads overlap in that, one puts back the other's copy, and the user's filters are changed or empty for good. So the
estimator's threads take turns at such calls, and work that runs side by side makes none.
"""

import contextlib
import functools
import threading
import time
from collections.abc import Iterator
from typing import Any

from sklearn.ensemble import HistGradientBoostingRegressor
from threadpoolctl import ThreadpoolController

# A turn ends after this many seconds. So long fits still run side by side, and a model that waits for other threads
# which themselves use an estimator cannot hang.
_LONGEST_TURN = 2.0


class _Turns:
    """A lock that its holder may enter again, and that passes on once it has been held for too long."""

    def __init__(self) -> None:
        self.changed = threading.Condition()
        self.holder: int | None = None
        self.ends_at = 0.0

    @contextlib.contextmanager
    def take(self) -> Iterator[None]:
        thread = threading.get_ident()
        if self.holder == thread:
            yield
            return
        with self.changed:
            while self.holder is not None and (left := self.ends_at - time.monotonic()) > 0:
                self.changed.wait(left)
            self.holder = thread
            self.ends_at = time.monotonic() + _LONGEST_TURN
        try:
            yield
        finally:
            with self.changed:
                if self.holder == thread:
                    self.holder = None
                    self.changed.notify_all()


in_turn = _Turns().take
"""A context, or a decorator, for a call of scikit-learn, pandas or the user's model."""


def boosting_in_one_thread(model: Any) -> contextlib.AbstractContextManager[Any]:
    """A context for scikit-learn's boosted trees. OpenMP's limit belongs to the calling thread alone.

    Their threads meet several times for each node. If another process holds a core, each meeting waits for the
    scheduler, and a fit of seconds can take minutes.
    """
    return _openmp().limit(limits=1) if isinstance(model, HistGradientBoostingRegressor) else contextlib.nullcontext()


@functools.cache
def _openmp() -> Any:
    return ThreadpoolController().select(user_api="openmp")
