"""Spreading work over the cores, and taking turns at scikit-learn and pandas.

Nearly every call of those two swaps the process's warning filters for a copy, and later swaps them back. When two
threads overlap in that, one puts back the other's copy, and the user's filters are changed or empty for good. So the
estimator's threads take turns at such calls, and work that runs side by side makes none.
"""

import contextlib
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

# A turn ends after this many seconds. So long fits still run side by side, and a model that waits for other threads
# which themselves use an estimator cannot hang.
_LONGEST_TURN = 2.0


def usable_cores() -> int:
    """The cores that this process may run on, or fewer if `OMP_NUM_THREADS` says so, as it does in joblib's workers."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, int(limit)) if limit.isdecimal() and int(limit) else cores


def map_in_threads(function: Callable[[Task], Result], tasks: Sequence[Task]) -> list[Result]:
    """The result of each task. The threads are plain ones, since pools refuse work once the main thread has ended."""
    waiting = list(enumerate(tasks))
    results: dict[int, Result] = {}
    errors: list[BaseException] = []

    def work() -> None:
        while not errors:
            try:
                place, task = waiting.pop()
            except IndexError:
                return
            try:
                results[place] = function(task)
            except BaseException as error:
                errors.append(error)

    helpers = []
    with contextlib.suppress(RuntimeError):  # Python may refuse to start a thread. This one then does the work.
        for _ in range(min(usable_cores(), len(tasks)) - 1):
            helper = threading.Thread(target=work)
            helper.start()
            helpers.append(helper)
    work()
    for helper in helpers:
        helper.join()
    if errors:
        raise errors[0]
    return [results[place] for place in range(len(tasks))]


class Job(Generic[Result]):
    """Work that is done at most once: by a thread of its own after `start`, or else by whoever first asks for it."""

    def __init__(self, work: Callable[[], Result]) -> None:
        self._work = work
        self._lock = threading.Lock()
        self._results: list[Result] = []

    def start(self) -> None:
        def work() -> None:
            with contextlib.suppress(Exception):  # Whoever asks for the result then meets the error.
                self.result()

        if usable_cores() > 1:
            with contextlib.suppress(RuntimeError):  # as in `map_in_threads`
                threading.Thread(target=work).start()

    def result(self) -> Result:
        with self._lock:
            if not self._results:
                self._results.append(self._work())
            return self._results[0]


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
