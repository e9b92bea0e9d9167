"""The settings of a process that is the command and nothing else, such as keeping compiled code between runs."""

import contextlib
import io
import os
import re
import stat
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import platformdirs

MOST_BYTES = 100_000_000

_ENTRY = re.compile(r".+-[0-9a-f]{64}-cache")  # as JAX names them. No other file is ever deleted.
_LAST_CHECK = ".last-check"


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


def _one_line(message: Warning | str, *_: object, **__: object) -> str:
    return f"cops-jax: warning: {message}\n"


class _Entry(NamedTuple):
    path: Path
    status: os.stat_result


@contextlib.contextmanager
def keeping_compiled_code() -> Iterator[None]:
    """Turn on JAX's cache, in a folder that we look after unless the user has set one."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    is_users_choice = (
        os.environ.get("JAX_COMPILATION_CACHE_DIR") or not jax.config.values["jax_enable_compilation_cache"]
    )
    folder = None if is_users_choice else own_folder()
    if folder is None:
        yield
        return
    remove_damaged(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    try:
        yield
    finally:
        trim(folder, MOST_BYTES)


def own_folder() -> Path | None:
    """Our folder in the user's cache, or None if they have no home or the folder cannot be trusted."""
    try:
        folder = platformdirs.user_cache_path("cops-jax", appauthor=False)
        if not folder.is_absolute():  # "~" was left as it is.
            return None
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except (OSError, RuntimeError, KeyError):
        return None
    # The cache holds machine code, so nobody else may be able to write to it.
    is_shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_shared or not os.access(folder, os.W_OK) else folder


def remove_damaged(folder: Path) -> None:
    """JAX never writes an entry again, so one that was cut short would bring a warning and a compile to every run.

    Only the entries that changed since the last check are unpacked.
    """
    marker = folder / _LAST_CHECK
    with contextlib.suppress(OSError):
        last_check = marker.stat().st_mtime if marker.exists() else 0.0
        for path, status in _entries(folder):
            if max(status.st_mtime, status.st_ctime) >= last_check and not _is_whole(path):
                path.unlink(missing_ok=True)
        marker.touch()


def trim(folder: Path, most_bytes: int) -> None:
    """Keep the entries that were used last."""
    with contextlib.suppress(OSError):
        entries = sorted(_entries(folder), key=lambda entry: -max(entry.status.st_atime, entry.status.st_mtime))
        total = 0
        for path, status in entries:
            total += status.st_size
            if total > most_bytes:
                path.unlink(missing_ok=True)


def _entries(folder: Path) -> Iterator[_Entry]:
    for path in folder.iterdir():
        with contextlib.suppress(FileNotFoundError):  # Another run has removed it.
            status = path.lstat()
            if _ENTRY.fullmatch(path.name) and stat.S_ISREG(status.st_mode):
                yield _Entry(path, status)


def _is_whole(path: Path) -> bool:
    """JAX chooses among three packers, and offers no public way to unpack an entry."""
    try:
        from jax._src.compilation_cache import decompress_executable
    except ImportError:
        return True
    try:
        return bool(decompress_executable(path.read_bytes()))
    except Exception:  # Each packer has an error of its own.
        return False
