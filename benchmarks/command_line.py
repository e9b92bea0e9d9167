"""The command line on a large table, each command as a whole process."""

import os
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

from benchmarks.first_answer import TINY_JIT
from benchmarks.harness import duration, in_new_process, peak_gigabytes, race, table


def command(*words):
    """Given its arguments, `main` keeps no compiled code on disk, so every run is a first one."""
    return f"from cops_jax._cli.main import main\nassert main({list(map(str, words))}) == 0"


def write_tables(folder, rows):
    rng = np.random.default_rng(0)
    area = rng.uniform(40, 200, rows).round(1)
    price = (20 * area + area * rng.normal(size=rows)).round(2)
    frame = pl.DataFrame({"town": rng.integers(500, size=rows), "area": area, "price": price})
    frame = frame.with_columns(town=pl.format("Town {}", "town"))
    frame.write_csv(folder / "plain.csv")
    text = frame.write_csv(separator=";", line_terminator="\r\n").replace(".", ",")
    (folder / "untidy.csv").write_bytes(f"Prices\r\n\r\n{text}\r\nSource: simulated\r\n".encode("utf-16"))


def run(tiny):
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"):
        write_tables(folder := Path(name), 200 if tiny else 10**6)
        jobs = {}
        for kind in ("plain", "untidy")[: 1 if tiny else 2]:
            source, band = folder / f"{kind}.csv", folder / "band"
            jobs[f"`fit`, {kind}"] = command("fit", source, "--x", "area", "--y", "price", "--save", band)
            jobs[f"`predict`, {kind}"] = command("predict", band, source, "--out", folder / "sets.csv")
        programs = jobs | {"baseline": TINY_JIT}
        times, _ = race({job: partial(in_new_process, code) for job, code in programs.items()}, 1 if tiny else 3)
        lines = [
            [job, duration(times[job]), f"{times[job] / times['baseline']:.1f}", f"{peak_gigabytes(code):.2f} GB"]
            for job, code in jobs.items()
        ]
    yield "command-line", table(["Command", "Time", "Over JAX and a tiny jit", "Peak memory"], lines)
