"""What a plain call tells its user: why it takes long, what would do better, and that dated rows may be dependent."""

import contextlib
import functools
import logging
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from cops_jax._base import is_traced

T = TypeVar("T")

_PATIENCE = 4.0  # seconds
_MANY_PAIRS = 5e10

_log = logging.getLogger("cops_jax")
_waits: dict[int, tuple[float, str]] = {}  # for each thread, when its work is due and what it is
_watching = threading.Lock()


@contextlib.contextmanager
def waiting_for(work: str) -> Iterator[None]:
    """Log one line if the block takes more than a few seconds. Of nested blocks, only the outermost speaks."""
    if (thread := threading.get_ident()) in _waits:
        yield
        return
    _waits[thread] = time.monotonic() + _PATIENCE, work
    try:
        if _watching.acquire(blocking=False):  # Calls share a watcher, since starting one takes up to a millisecond.
            _start_watcher()
        yield
    finally:
        del _waits[thread]


def _start_watcher() -> None:
    try:
        threading.Thread(target=_watch, daemon=True).start()
    except RuntimeError:  # Python 3.12 starts no thread once the main one has ended. The work can do without.
        _watching.release()


def _watch() -> None:
    told: set[tuple[float, str]] = set()
    while True:
        time.sleep(0.25)
        for due, work in set(_waits.copy().values()) - told:
            if time.monotonic() >= due:
                _log.warning("cops_jax is %s. A first call at each size also compiles.", work)
                told.add((due, work))
        if not _waits:
            _watching.release()
            if not _waits or not _watching.acquire(blocking=False):  # A call may just have begun.
                return


def awaited(work: str, compute: Callable[[], T]) -> T:
    """The result of some work, once it is ready."""
    with waiting_for(work):
        result = compute()
        return result if is_traced(result) else jax.block_until_ready(result)


@functools.cache  # once in a process
def note_dependence() -> None:
    """Log the assumption that data with dates are most likely to break."""
    _log.warning(
        "x holds dates. The guarantee needs rows that are independent draws from one distribution, and dated rows "
        "often are not. It does not cover a time series, or dates beyond those fitted. For a time series, use "
        "cops_jax.online or `cops-jax backtest`: see docs/how-to/streams.md and the notebook 8_streams."
    )


def hint(message: str) -> None:
    """Log advice. As a warning it would stop a program that runs with warnings as errors, though nothing is wrong."""
    _log.warning(message)


def warn_if_quadratic(pairs: float, work: str, cure: str, stacklevel: int = 4) -> None:
    """Warn, before it starts, of work that visits too many pairs of rows to end soon."""
    if pairs >= _MANY_PAIRS:
        message = f"{work} visits up to {pairs:.0e} pairs of points, which can take minutes or hours. {cure}"
        warnings.warn(message, stacklevel=stacklevel)
