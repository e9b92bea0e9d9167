"""Progress bars, for terminals and notebooks but not for logs."""

import functools
import importlib.util
import sys
import threading
from typing import Any

_PATIENCE = 5.0  # seconds before work counts as long


def progress_bar(name: str, total: int, *, done: int = 0, unit: str = "it", show: bool | None = None) -> Any:
    """A tqdm bar. By default it appears once the work is long, and only where somebody is watching."""
    in_notebook = "ipykernel.zmqshell" in sys.modules
    watched = in_notebook or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (watched if show is None else show)
    bar = _bar_type(widget=in_notebook and not hidden and importlib.util.find_spec("ipywidgets") is not None)
    return bar(desc=name, total=total, initial=done, unit=unit, delay=0 if show else _PATIENCE, disable=hidden)


@functools.cache
def _bar_type(widget: bool) -> Any:
    """tqdm's own types start a thread that stays, and their lock fixes the start method of multiprocessing."""
    base = importlib.import_module("tqdm.auto" if widget else "tqdm").tqdm  # Without ipywidgets, tqdm.auto warns.
    bar: Any = type("Bar", (base,), {"monitor_interval": 0})
    bar.set_lock(threading.RLock())
    return bar
