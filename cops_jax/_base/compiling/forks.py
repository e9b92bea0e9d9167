"""Refusing to compute in a forked process, where JAX would hang."""

import os

_process = {"used_jax": False, "forked_after_use": False}

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _process.update(forked_after_use=_process["used_jax"]))


def note_use_of_jax() -> None:
    """Call this before making a JAX array. That starts JAX's threads, though it works in a forked process too."""
    _process["used_jax"] = True


def check_not_forked() -> None:
    """Call this before computing. JAX's threads do not survive a fork, and a child would wait for them forever."""
    if _process["forked_after_use"]:
        raise RuntimeError(
            "This process was forked from one that had used cops_jax, so JAX would hang here. Start workers with "
            'multiprocessing.get_context("spawn"), or with joblib\'s default backend.'
        )
    note_use_of_jax()
