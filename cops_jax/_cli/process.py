"""The settings of a process that is the command and nothing else. A program that calls us keeps its own."""

import contextlib
import io
import os
import sys
import warnings
from collections.abc import Iterator
from typing import Any

import jax

from cops_jax._cli.cache import keeping_compiled_code


@contextlib.contextmanager
def owning_process() -> Iterator[None]:
    """Set the process up for one command. Nothing is set back, since it ends with the block."""
    warnings.formatwarning = _one_line
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if "JAX_LOGGING_LEVEL" not in os.environ:
        # Some versions of XLA log a line for each program that they load from the cache. Its errors still raise.
        jax.config.update("jax_logging_level", "CRITICAL")
    with keeping_compiled_code():
        yield
    try:
        print(end="", flush=True)
    except BrokenPipeError:  # Python would try again as it exits, and complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _one_line(message: Warning | str, *_: Any, **__: Any) -> str:
    return f"cops-jax: warning: {message}\n"
