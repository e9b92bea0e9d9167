"""What the library would ask of a GPU, found on a machine that has none. Nothing here is a timing.

`steps` runs each job on the CPU under the accelerator's plan, and counts what happens in sequence.
`build` compiles each for an NVIDIA T4, which needs XLA's CUDA plugin but no driver. It fails if a job needs 2 GB, or
scatters many updates onto few slots.
"""

import argparse
import collections
import math
import os
import re
import sys
import tempfile
from pathlib import Path

if __name__ == "__main__":
    # On a CPU, XLA would turn a small loop into a single call and so hide its steps.
    flags = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"
    os.environ.update(JAX_PLATFORMS="cpu", COPS_JAX_PLAN="accelerator", XLA_FLAGS=flags)

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks import workloads
from benchmarks.harness import parse, publish, table
from benchmarks.workloads import BUILT, COUNTED
from cops_jax._host.sweep.batches import Layout
from cops_jax._host.sweep.tracing import trace

MOST_BYTES = 2e9
MOST_UPDATES_PER_SLOT = 256
SWEEP_FREE_BYTES = 4 * MOST_BYTES  # A sweep takes a quarter by default.

T4 = {
    "cuda_compute_capability": "{ major: 7 minor: 5 }",
    "core_count": 40,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.59,
    "device_memory_size": 15_800_000_000,
    "memory_bandwidth": 320_000_000_000,
    "l2_cache_size": 2**22,
    "threads_per_warp": 32,
    **dict.fromkeys(["threads_per_block_limit", "threads_per_core_limit"], 1024),
    **dict.fromkeys(["registers_per_block_limit", "registers_per_core_limit"], 2**16),
    **dict.fromkeys(["shared_memory_per_block_optin", "shared_memory_per_core"], 2**16),
    "shared_memory_per_block": 49_152,
    "block_dim_limit_x": 2**31 - 1,
    **dict.fromkeys(["block_dim_limit_y", "block_dim_limit_z"], 2**16 - 1),
}


def count_steps(work, data):
    """How many operations run one after another, and how often the host must read a result to go on."""
    compiled = jax.jit(work).lower(*data).compile()
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(*data))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in profile.planes for line in plane.lines)
    ran = collections.Counter(event.name for line in lines for event in line.events if "hlo_op" in dict(event.stats))

    results = {}
    tests = []
    branches = []
    current = None
    for line in compiled.as_text().splitlines():
        name = re.match(r"\s*(?:ROOT |ENTRY )?%(\S+)", line)
        if name and line.endswith("{"):
            current = name[1]
        elif name and line.lstrip().startswith("ROOT"):
            results[current] = name[1]
        if " while(" in line and "known_trip_count" not in line:
            tests.append(re.search(r"condition=%([^,\s]+)", line)[1])
        elif " conditional(" in line:
            branches.append(name[1])
    steps = sum(times for name, times in ran.items() if not name.startswith(("while", "cond", "copy")))
    return steps, sum(ran[name] for name in {*branches, *(results[test] for test in tests)})


def steps(tiny):
    jobs = list(COUNTED.items())[: 1 if tiny else None]
    counts = [(name, *count_steps(work, workloads.sample(rows))) for name, (rows, work) in jobs]
    return table(["Job", "Steps", "Waits for the host"], [[name, f"{a:,}", f"{b:,}"] for name, a, b in counts]), []


def most_updates_per_slot(text):
    """Over the scatters that combine values in a compiled program. Updates to one slot queue up on a GPU."""
    sizes = {
        name: math.prod(map(int, filter(None, shape.split(","))))
        for name, shape in re.findall(r"%(\S+) = \w+\[([\d,]*)\]", text)
    }
    scatters = re.findall(r"%(\S+) = \S+ scatter\(.*%([^,\s]+)\), ", text)
    return max((sizes[updates] / sizes[table] for table, updates in scatters), default=0)


def for_gpu(work, arguments):
    return jax.jit(work).lower(*arguments).compile(compiler_options={"xla_gpu_autotune_level": 0})


def sweep_batch(place):
    """The step that `sweep` would choose for the benchmark's replication, on a GPU with room for the limit."""

    def step(indices):
        return jax.lax.map(jax.vmap(lambda i: workloads.replication(jax.random.fold_in(jax.random.key(0), i))), indices)

    def arguments(layout):
        return [jax.ShapeDtypeStruct((layout.rounds, layout.width), np.uint32, sharding=place)]

    def bytes_of(layout):
        return for_gpu(step, arguments(layout)).memory_analysis().temp_size_in_bytes

    summary = trace(workloads.replication, jax.random.key(0), {}).summary
    layout = Layout.for_memory(tuple(place.device_set), 10**6, None, summary, SWEEP_FREE_BYTES, bytes_of)
    name = f"A sweep's batch of 1,000 rows each: {layout.width} side by side, with {SWEEP_FREE_BYTES / 1e9:.0f} GB free"
    return name, step, arguments(layout)


def build(tiny):
    fields = " ".join(f"{name}: {value}" for name, value in T4.items())
    target = f'gpu_device_info {{ {fields} }} platform_name: "CUDA" dnn_version_info {{ major: 9 minor: 10 }}'
    device = topologies.get_topology_desc(platform="cuda", target_config=target, topology="1x1x1").devices[0]
    place = jax.sharding.SingleDeviceSharding(device)
    jobs = [
        (name, work, [jax.ShapeDtypeStruct((rows,), np.float32, sharding=place)] * 2)
        for name, (rows, work) in BUILT.items()
    ]
    lines = []
    faults = []
    for name, work, arguments in jobs[:1] if tiny else [*jobs, sweep_batch(place)]:
        compiled = for_gpu(work, arguments)
        text = compiled.as_text()
        memory = compiled.memory_analysis()
        size = memory.temp_size_in_bytes + memory.argument_size_in_bytes + memory.output_size_in_bytes
        crowding = most_updates_per_slot(text)
        lines.append([name, f"{text.count(' fusion('):,}", f"{size / 1e6:,.0f} MB", f"{crowding:,.0f}"])
        if size >= MOST_BYTES or crowding > MOST_UPDATES_PER_SLOT:
            faults.append(name)
    return table(["Job", "Kernels", "Memory", "Most updates per slot of a scatter"], lines), faults


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accelerator", description=__doc__)
    parser.add_argument("mode", choices=["steps", "build"])
    options, _ = parse(parser, None)
    text, faults = {"steps": steps, "build": build}[options.mode](options.tiny)
    publish([(f"accelerator-{options.mode}", text)], options.write)
    sys.exit(f"Over the limits: {'; '.join(faults)}" if faults else 0)
