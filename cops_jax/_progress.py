"""Progress bars, for terminals and notebooks but not for logs."""

import sys
import warnings
from typing import Any

_PATIENCE = 5.0  # seconds before work counts as long


def progress_bar(name: str, total: int, *, done: int = 0, unit: str = "it", show: bool | None = None) -> Any:
    """A tqdm bar. By default it appears once the work is long, and only where somebody is watching."""
    with warnings.catch_warnings(action="ignore"):  # A notebook without ipywidgets gets a bar of text.
        from tqdm.auto import tqdm

    watched = "ipykernel.zmqshell" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    hidden = not (watched if show is None else show)
    return tqdm(desc=name, total=total, initial=done, unit=unit, delay=0 if show else _PATIENCE, disable=hidden)
