"""How many replications a step of a sweep takes, and how many of them run side by side."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax

from cops_jax._host.sweep.summary import Summary
from cops_jax._host.threads import usable_cores

# For each CPU device: the most replications in a step, the most side by side, and a limit on the bytes of their largest
# arrays. A CPU gains nothing from more than its cache holds.
_CPU_BATCH = 128
_CPU_WIDTH = 16
_CPU_BYTES = 2**23
_DEFAULT_WIDTH = 4096  # Enough to fill an accelerator. A wider batch would only be saved less often.
_DEFAULT_SHARE = 0.25  # of an accelerator's free memory
_LARGEST_SHARE = 0.8
_ASSUMED_BYTES = 2**33  # of a device that does not tell
_MOST_WIDENINGS = 2  # Each takes a compile.


@dataclasses.dataclass(frozen=True)
class Layout:
    """A batch is `rounds` of `width` replications side by side, in each thread of each device."""

    devices: tuple[Any, ...]
    threads: int
    rounds: int
    width: int
    batch_size: int

    @classmethod
    def of(cls, devices: tuple[Any, ...], threads: int, batch_size: int, widest: int) -> "Layout":
        each = math.ceil(batch_size / (len(devices) * threads))
        rounds = math.ceil(each / widest)
        return cls(devices, threads, rounds, math.ceil(each / rounds), batch_size)

    @classmethod
    def for_cache(
        cls, devices: tuple[Any, ...], replications: int, batch_size: int | None, summary: Summary
    ) -> "Layout":
        """For CPUs."""
        fitting = max(_CPU_BYTES // summary.largest_array, 1)
        batch_size = min(batch_size or len(devices) * min(_CPU_BATCH, 16 * fitting), replications)
        # XLA runs a small experiment on one core. So a lone CPU device takes several parts of a batch at once.
        runs_alone = summary.mesh or summary.calls_out or summary.uses_lapack
        threads = min(usable_cores(), fitting, batch_size) if len(devices) == 1 and not runs_alone else 1
        return cls.of(devices, threads, batch_size, 1 if summary.uses_rbg else min(_CPU_WIDTH, fitting))

    @classmethod
    def for_memory(
        cls,
        devices: tuple[Any, ...],
        replications: int,
        batch_size: int | None,
        summary: Summary,
        free: int,
        bytes_of: Callable[["Layout"], int],
    ) -> "Layout":
        """For accelerators that have so many `free` bytes. `bytes_of` compiles a layout, and says what it needs."""
        budget = free * (_LARGEST_SHARE if batch_size else _DEFAULT_SHARE)

        def at_most(widest: float) -> Layout:
            widest = 1 if summary.uses_rbg else max(int(widest), 1)
            default = len(devices) * min(_DEFAULT_WIDTH, max(widest, 16))
            return cls.of(devices, 1, min(batch_size or default, replications), widest)

        # The traced program's largest array gives a first guess. It is a poor one, since most arrays are fused away.
        layout = at_most(_power_of_two(budget / summary.largest_array))
        # Nor does memory grow in step with the width. So only a layout that was compiled and found to fit is taken.
        chances_to_widen = _MOST_WIDENINGS
        while True:
            needed = bytes_of(layout)
            better = at_most(_power_of_two(layout.width * budget / max(needed, 1)))
            is_wide_enough = not chances_to_widen or (better.width < 4 * layout.width and not batch_size)
            if better.width == layout.width or (needed <= budget and (is_wide_enough or better.width < layout.width)):
                return layout
            chances_to_widen = chances_to_widen - 1 if needed <= budget else 0
            layout = better


def _power_of_two(width: float) -> int:
    """Rounded down, so that a small change in free memory needs no new compile."""
    return 1 << max(int(width), 1).bit_length() - 1


def free_bytes(devices: tuple[Any, ...]) -> int:
    """On the fullest of this host's devices."""
    reports = [device.memory_stats() or {} for device in devices if device.process_index == jax.process_index()]
    free = [report["bytes_limit"] - report.get("bytes_in_use", 0) for report in reports if "bytes_limit" in report]
    return min(free, default=_ASSUMED_BYTES)


def usable_devices(devices: tuple[Any, ...], summary: Summary) -> tuple[Any, ...]:
    """Those over which this program's replications can be spread."""
    devices = devices[:1] if summary.mesh else devices
    # jaxlib's LAPACK calls block one of XLA's threads to wait for the others, so one call on each never ends.
    return _one_for_each_host(devices) if summary.uses_lapack and devices[0].platform == "cpu" else devices


def _one_for_each_host(devices: tuple[Any, ...]) -> tuple[Any, ...]:
    first: dict[int, Any] = {}
    for device in devices:
        first.setdefault(device.process_index, device)
    return tuple(first.values())
