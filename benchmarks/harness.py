"""Timing, and the tables and pictures that the docs show."""

import os
import platform
import re
import subprocess
import sys
import time
from importlib.metadata import version
from pathlib import Path

import jax
import numpy as np

ROOT = Path(__file__).parent.parent


def race(contenders, rounds):
    """Median seconds of each function, and the seconds of its first call, which compiles.

    The functions take turns, so that a busy moment on the machine slows all of them alike.
    """

    def once(function):
        started = time.perf_counter()
        jax.block_until_ready(function())
        return time.perf_counter() - started

    first = {name: once(function) for name, function in contenders.items()}
    times = np.median([[once(function) for function in contenders.values()] for _ in range(rounds)], axis=0)
    return dict(zip(contenders, times, strict=True)), first


def in_new_process(code):
    """What the code prints last, and the seconds that the whole process takes."""
    started = time.perf_counter()
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True, capture_output=True, text=True)
    return done.stdout.strip().rpartition("\n")[2], time.perf_counter() - started


def peak_gigabytes(code):
    """The peak resident memory of a new process that runs the code."""
    status = "print(next(line.split()[1] for line in open('/proc/self/status') if line.startswith('VmHWM')))"
    usage = "import resource; print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)"
    # On Linux, ru_maxrss would include this process's own peak.
    return float(in_new_process(f"{code}\n{status if sys.platform == 'linux' else usage}")[0]) * 1024 / 1e9


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def table(header, lines):
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in [header, ["---"] * len(header), *lines])


def machine(*packages):
    cpu = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    versions = ", ".join(f"{package} {version(package)}" for package in ("jax", "numpy", *packages))
    return (
        f"Device: {jax.device_count()} x {jax.devices()[0].device_kind}. Host: {os.cpu_count()} cores of "
        f"{name[1] if name else platform.machine()}. Python {platform.python_version()}, {versions}."
    )


def parse(parser, argv):
    """The shared options, and the folder for plots."""
    parser.add_argument("--tiny", action="store_true", help="a size at which the figures mean nothing, for CI")
    parser.add_argument("--out", type=Path, default=ROOT / "build", help="the folder for plots (default: build)")
    parser.add_argument("--write", action="store_true", help="put the tables and plots into the docs")
    options = parser.parse_args(argv)
    folder = ROOT / "docs/images" if options.write else options.out
    folder.mkdir(parents=True, exist_ok=True)
    return options, folder


def publish(sections, write):
    """Print each (name, text). With `write`, also put it between the docs' markers of the same name."""
    for name, text in sections:
        print(f"\n## {name}\n\n{text}", flush=True)
        if write:
            (page,) = (path for path in (ROOT / "docs").rglob("*.md") if f"<!-- {name} -->" in path.read_text())
            before, start, rest = page.read_text().partition(f"<!-- {name} -->\n")
            page.write_text(f"{before}{start}{text}\n{rest[rest.index('<!-- end -->') :]}")
