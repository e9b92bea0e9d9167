"""Telling the user of a plain call why it takes long."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from typing import TypeVar

import jax

from cops_jax._base import is_traced

T = TypeVar("T")

_PATIENCE = 4.0  # seconds
_MANY_PAIRS = 5e10

_log = logging.getLogger("cops_jax")
_waiting = threading.local()


@contextlib.contextmanager
def waiting_for(work: str) -> Iterator[None]:
    """Log one line if the block takes more than a few seconds. Of nested blocks, only the outermost speaks."""
    if getattr(_waiting, "already", False):
        yield
        return
    timer = threading.Timer(_PATIENCE, _log.warning, ["cops_jax is %s. A first call at each size also compiles.", work])
    timer.daemon = _waiting.already = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        _waiting.already = False


def awaited(work: str, compute: Callable[[], T]) -> T:
    """The result of some work, once it is ready."""
    with waiting_for(work):
        result = compute()
        return result if is_traced(result) else jax.block_until_ready(result)


def warn_if_quadratic(pairs: float, work: str, cure: str) -> None:
    """Warn, before it starts, of work that visits too many pairs of rows to end soon."""
    if pairs >= _MANY_PAIRS:
        warnings.warn(
            f"{work} visits up to {pairs:.0e} pairs of points, which can take minutes or hours. {cure}", stacklevel=4
        )
