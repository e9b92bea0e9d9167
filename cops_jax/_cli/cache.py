"""Keeping compiled code between runs. The command line owns its process, so it may; the library may not."""

import os

import jax
import platformdirs


def keep_compiled_code() -> None:
    """Turn on JAX's cache in the user's own cache folder, unless they have set one or that cannot be trusted."""
    if not os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        folder = platformdirs.user_cache_path("cops-jax", appauthor=False)
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            status = folder.stat()
        except OSError:
            return
        # The cache holds machine code, so nobody else may be able to write to it.
        shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
        if shared or not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
