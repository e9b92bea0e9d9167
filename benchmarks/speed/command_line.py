"""The command line on a large table, and its reader alone at growing sizes, each as a whole process."""

import gzip
import os
import tempfile
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

from benchmarks.harness import duration, in_new_process, peak_gigabytes, race, table
from benchmarks.speed.first_answer import TINY_JIT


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


def write_wide_table(folder, columns):
    values = np.random.default_rng(0).normal(size=(100, columns)).round(4)
    names = ["area", "price", *(f"c{place}" for place in range(2, columns))]
    np.savetxt(folder / "wide.csv", values, "%.4f", ",", header=",".join(names), comments="")


def write_other_formats(folder):
    frame = pl.read_csv(folder / "plain.csv")
    frame.write_parquet(folder / "table.parquet")
    (folder / "plain.csv.gz").write_bytes(gzip.compress((folder / "plain.csv").read_bytes(), 1))


READING = """
import pathlib, time
from cops_jax._cli.tables import Hints, Kind, Wanted, read_table, read_values
started = time.perf_counter()
table = read_table({path!r}, ["area", "price"], Hints())
read_values(table, [Wanted("area", Kind.ANY), Wanted("price", Kind.NUMBERS)], Hints())
pathlib.Path({seconds!r}).write_text(str(time.perf_counter() - started))
"""


def reading(path):
    """The reader's own seconds, and the peak memory of its process."""
    seconds = path.with_name("seconds")
    peak = peak_gigabytes(READING.format(path=str(path), seconds=str(seconds)))
    return [duration(float(seconds.read_text())), f"{peak:.2f} GB"]


def time_the_reader(tiny):
    """Each table at a size and at ten times that."""
    files = {
        "Plain CSV": "plain.csv",
        "Untidy CSV": "untidy.csv",
        "CSV in gzip": "plain.csv.gz",
        "Parquet": "table.parquet",
        "Wide CSV, 100 rows": "wide.csv",
    }
    lines = {kind: [kind] for kind in (["Plain CSV"] if tiny else files)}
    for rows in [100, 1000] if tiny else [10**6, 10**7]:
        columns = max(rows // 100, 2)
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            write_tables(folder, rows)
            write_other_formats(folder)
            write_wide_table(folder, columns)
            for kind, line in lines.items():
                size = f"{columns:,} columns" if files[kind] == "wide.csv" else f"{rows:,} rows"
                line += [size, *reading(folder / files[kind])]
    return table(["Table", "Size", "Time", "Peak memory", "Ten times the size", "Time", "Peak memory"], lines.values())


def time_the_commands(tiny):
    with tempfile.TemporaryDirectory() as name, mock.patch.dict(os.environ, JAX_ENABLE_COMPILATION_CACHE="false"):
        write_tables(folder := Path(name), 200 if tiny else 10**6)
        jobs = {}
        for kind in ("plain", "untidy")[: 1 if tiny else 2]:
            source = folder / f"{kind}.csv"
            band = folder / "band"
            jobs[f"`fit`, {kind}"] = command("fit", source, "--x", "area", "--y", "price", "--save", band)
            jobs[f"`predict`, {kind}"] = command("predict", band, source, "--out", folder / "sets.csv")
        programs = jobs | {"baseline": TINY_JIT}
        times, _ = race({job: partial(in_new_process, code) for job, code in programs.items()}, 1 if tiny else 3)
        lines = [
            [job, duration(times[job]), f"{times[job] / times['baseline']:.1f}", f"{peak_gigabytes(code):.2f} GB"]
            for job, code in jobs.items()
        ]
    return table(["Command", "Time", "Over JAX and a tiny jit", "Peak memory"], lines)


def run(tiny):
    yield "command-line", time_the_commands(tiny)
    yield "reader", time_the_reader(tiny)
