"""Every tile size, as one record per platform. A plan moves no result by more than rounding may."""

import contextlib
import contextvars
import dataclasses
import os
from collections.abc import Iterator
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Plan:
    """How much of each kind of work one step takes on. A loop whose tile covers its problem is never built."""

    rows: int  # of a pass over the data
    pairs: int  # of a point and a source, in kernel sums
    fewest_points: int  # single rows that are added to a sum
    most_points: int
    cells: int  # that are added to a sum
    paired_rows: int  # up to this many, joint sums visit each pair of rows, which is quicker than making boxes
    ranked: int  # rows that a candidate is ranked against
    nodes: int  # of the curves that are scored or solved side by side
    sets: int  # that are searched side by side
    panels: int  # of one set
    lattice_rows: int  # up to this many rows, the local Gaussian score is found on a lattice
    runs: int  # the most that its search cuts at once
    runs_factor: float  # it cuts this many times sqrt(rows * bins)
    strips: int  # into which it cuts each: a power of two from 8 on, since `bulge` needs narrow strips
    cuts: int  # in one round
    neighbours: int  # the fewest rows in doubt that a strip is ranked against in one cut
    fan: int  # the parts into which one step of a search cuts a sorted list
    sorted_rows: int  # up to this many rows are sorted, and more are selected from by counting
    compared_rows: int  # up to this many are sorted by one sort of all columns, and more by radix, digit by digit
    scanned_at_once: float  # a running sum of more entries is a loop, which a CPU compiles and runs faster
    slots: int  # a scatter onto fewer slots is spread over copies of its table, so that its updates seldom collide
    trial_rows: int  # of all the candidates that tuning fits together
    lattice_trial_rows: int  # the same, on a lattice
    copied: float  # a plain call pads and cuts an array of up to this many numbers on the host, which needs no compile
    sweeps_fill_memory: bool  # whether a sweep is as wide as memory allows, and not only as the cache does
    tests_are_costly: bool  # whether the device waits for the host at each test of a loop of unknown length
    adds_in_order: bool  # whether a scatter adds floats in the same order in every run

    def shared_by(self, problems: int) -> "Plan":
        """The plan for each of several problems under one `vmap`."""
        return dataclasses.replace(self, pairs=max(self.pairs // problems, 1))


_MOST_ON_LATTICE = 2**25  # The table of more rows would outgrow 32-bit places.

PLANS = {
    # Tiles that stay in the cache.
    "cpu": Plan(
        rows=2**17,
        pairs=2**17,
        fewest_points=32,
        most_points=256,
        cells=48,
        paired_rows=2**15,
        ranked=32,
        nodes=2**15,
        sets=1024,
        panels=32,
        lattice_rows=5120,
        runs=2**8,
        runs_factor=0.6,
        strips=8,
        cuts=1,
        neighbours=32,
        fan=4,
        sorted_rows=2**12,
        compared_rows=2**8,
        scanned_at_once=16,
        slots=1,
        trial_rows=2**19,
        lattice_trial_rows=2**16,
        copied=float("inf"),
        sweeps_fill_memory=False,
        tests_are_costly=False,
        adds_in_order=True,
    ),
    # Tiles as wide as 2 GB allow: each step is a launch, and each test of a loop a wait for the host.
    "accelerator": Plan(
        rows=2**24,
        pairs=2**26,
        fewest_points=1024,
        most_points=4096,
        cells=64,
        paired_rows=2**16,
        ranked=64,
        nodes=2**25,
        sets=4096,
        panels=64,
        lattice_rows=_MOST_ON_LATTICE,
        runs=2**16,
        runs_factor=5,
        strips=32,
        cuts=2,
        neighbours=64,
        fan=64,
        sorted_rows=2**24,
        compared_rows=2**16,
        scanned_at_once=float("inf"),
        slots=2**15,
        trial_rows=2**22,
        lattice_trial_rows=2**21,
        copied=2**18,
        sweeps_fill_memory=True,
        tests_are_costly=True,
        adds_in_order=False,
    ),
}

_in_force: contextvars.ContextVar[Plan | None] = contextvars.ContextVar("plan", default=None)
_device: contextvars.ContextVar[Any] = contextvars.ContextVar("device", default=None)


def current_plan() -> Plan:
    """The plan of the program being traced; else the one that `COPS_JAX_PLAN` names; else that of the `platform`."""
    if (plan := _in_force.get()) is not None:
        return plan
    name = os.environ.get("COPS_JAX_PLAN") or ("cpu" if platform() == "cpu" else "accelerator")
    if name not in PLANS:
        raise ValueError(f"COPS_JAX_PLAN is {name!r}. Set it to 'cpu' or 'accelerator', or unset it.")
    return PLANS[name]


def platform() -> str:
    """The kind of device that work runs on: that of its data, or else the one that new arrays go to."""
    device = _device.get() or jax.default_device.value
    return getattr(device, "platform", device) or jax.default_backend()


@contextlib.contextmanager
def running_on(device: jax.Device | None) -> Iterator[None]:
    """Plan and compile a block for this device. None changes nothing."""
    token = _device.set(device or _device.get())
    try:
        yield
    finally:
        _device.reset(token)


def is_in_program() -> bool:
    """Whether one of the library's programs is being traced."""
    return _in_force.get() is not None


@contextlib.contextmanager
def tracing_with(plan: Plan) -> Iterator[None]:
    """Trace a block with this plan."""
    token = _in_force.set(plan)
    try:
        yield
    finally:
        _in_force.reset(token)


@contextlib.contextmanager
def quick_to_compile() -> Iterator[None]:
    """Trace a block in forms with fewer kernels. It suits one whose run time hardly counts beside the rest."""
    plan = current_plan()
    relaxed = dataclasses.replace(
        plan, compared_rows=max(plan.compared_rows, 2**14), lattice_rows=min(2 * plan.lattice_rows, _MOST_ON_LATTICE)
    )
    with tracing_with(relaxed) if is_in_program() else contextlib.nullcontext():
        yield


@contextlib.contextmanager
def sorting_copies_alike(rows: int, in_all_copies: int) -> Iterator[None]:
    """Trace a block that sorts all copies of a sample, if it would sort one of them and not select from it."""
    plan = current_plan()
    with tracing_with(dataclasses.replace(plan, sorted_rows=in_all_copies) if rows <= plan.sorted_rows else plan):
        yield
