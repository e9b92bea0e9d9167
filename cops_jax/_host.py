"""Helpers for host-side code only: optional packages, and float64 whatever JAX's setting."""

import importlib
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import jax


def require(module: str, extra: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This needs {module}, which comes with the '{extra}' extra. "
            f'In a clone of cops_jax, run: pip install ".[{extra}]"'
        ) from error


def float64(enabled: bool = True) -> AbstractContextManager[Any]:
    """Set JAX's precision for a block. Never enter this inside a function that a user may trace."""
    home = "jax" if hasattr(jax, "enable_x64") else "jax.experimental"  # It moved in JAX 0.8.
    return importlib.import_module(home).enable_x64(enabled)
