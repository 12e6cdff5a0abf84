"""Each device's memory and traffic, on 1, 2, 4 and 8 simulated devices: python devices.py.

Simulated devices share the machine's cores, so nothing is timed.
"""

import argparse
import math
import re
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

import jaxlrn

COUNTS = (1, 2, 4, 8)
_KINDS = "all-reduce|all-gather|all-to-all|reduce-scatter|collective-permute|collective-broadcast"
_COLLECTIVE = re.compile(rf"%?([\w.-]+) = (.*?) ({_KINDS})(?:-start)?\(")
_ARRAY = re.compile(r"[a-z]+(\d*)\[([\d,]*)\]")


class Collective(NamedTuple):
    """An operation that moves data between devices, and the size of its result on each."""

    name: str
    kind: str
    entries: int
    bytes: int


def collectives(compiled):
    found = []
    for name, result, kind in _COLLECTIVE.findall(compiled.as_text()):
        arrays = [
            (math.prod(map(int, re.findall(r"\d+", shape))), int(bits or 8) // 8)
            for bits, shape in _ARRAY.findall(result)
        ]
        entries, size = sum(n for n, _ in arrays), sum(n * width for n, width in arrays)
        found.append(Collective(name, kind, entries, size))
    return found


def memory(compiled):
    """The bytes of one device's arguments, results and temporaries."""
    sizes = compiled.memory_analysis()
    total = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    return total - sizes.alias_size_in_bytes


def traffic(compiled, x):
    """How many collectives one device runs in a call, and their bytes, from a profile."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(compiled(x))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    lines = (line for plane in profile.planes for line in plane.lines)
    runs = Counter(event.name for line in lines for event in line.events)
    totals = np.zeros(2)
    for collective in collectives(compiled):
        totals += runs[collective.name] * np.array([1, collective.bytes])
    return totals / len(x.sharding.device_set)


def by_rows(function, x, devices, axis_type):
    """The function compiled for x with its first axis sharded, and that x."""
    mesh = jax.make_mesh((devices,), ("rows",), (axis_type,), devices=jax.devices()[:devices])
    x = jax.device_put(x, jax.NamedSharding(mesh, jax.P("rows")))
    return jax.jit(function).lower(x).compile(), x


def low_rank(rng, size, rank):
    return (rng.normal(size=(size, rank)) @ rng.normal(size=(rank, size))).astype(np.float32)


def with_gaps(rng, x):
    return np.where(rng.random(x.shape) < 0.3, x, np.nan)


def cases(rng):
    normal = partial(rng.standard_normal, dtype=np.float32)
    prox = partial(jaxlrn.prox_norm, r=5)
    batch, square = normal((512, 64, 64)), low_rank(rng, 2048, 10)
    yield "512 matrices of 64 x 64", prox, batch
    yield "their gradient", jax.grad(lambda x: jnp.sum(prox(x) ** 2)), batch
    yield "vector of 4,194,304", prox, normal(2**22)
    yield "65,536 x 64", prox, normal((2**16, 64))
    promised = partial(prox, weight=1000.0, max_rank=10)
    yield "2,048 x 2,048, max_rank=10", promised, square + normal(square.shape) / 10
    complete = partial(jaxlrn.complete_matrix, r=10, max_rank=10)
    yield "completion of 2,048 x 2,048, max_rank=10", complete, with_gaps(rng, square)


def show_calls(rng, axis_type):
    print(f"| case | MB at {' | '.join(map(str, COUNTS))} | 8 over 1 | collectives | kB sent |")
    for name, function, x in cases(rng):
        programs = [by_rows(function, x, devices, axis_type) for devices in COUNTS]
        sizes = [memory(compiled) for compiled, _ in programs]
        count, sent = traffic(*programs[-1])
        shown = " | ".join(f"{size / 1e6:.1f}" for size in sizes)
        print(f"| {name} | {shown} | {sizes[-1] / sizes[0]:.3f} | {count:.0f} | {sent / 1e3:.1f} |")


def show_steps(rng, axis_type, rank=50, first=10, last=20):
    """A step is the difference between two solves that are cut short, over their difference."""
    print(f"| rank {rank} on 8 devices | bytes held per entry | collectives | kB sent per step |")
    for size, accelerate in (1024, True), (2048, True), (2048, False):
        x, totals = with_gaps(rng, low_rank(rng, size, rank)), []
        for limit in first, last:
            settings = {"max_rank": rank, "max_iter": limit, "accelerate": accelerate}
            solve = partial(jaxlrn.complete_matrix, r=rank, **settings)
            compiled, placed = by_rows(solve, x, COUNTS[-1], axis_type)
            totals.append(traffic(compiled, placed))
        count, sent = (totals[1] - totals[0]) / (last - first)
        held = memory(compiled) * COUNTS[-1] / x.size
        print(f"| {size}, accelerate={accelerate} | {held:.1f} | {count:.0f} | {sent / 1e3:.0f} |")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auto", action="store_true", help="use automatic axes, not explicit ones")
    chosen = AxisType.Auto if parser.parse_args().auto else AxisType.Explicit
    jax.config.update("jax_num_cpu_devices", COUNTS[-1])
    show_calls(np.random.default_rng(0), chosen)
    show_steps(np.random.default_rng(0), chosen)
