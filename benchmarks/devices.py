"""Each device's memory and traffic, on 1, 2, 4 and 8 simulated devices: python devices.py.

Simulated devices share the machine's cores, so nothing is timed.
"""

import argparse
import math
import re
import tempfile
from collections import Counter
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType

import jaxlrn

COUNTS = (2, 4, 8)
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


def profiled(compiled, x):
    """The result of a call, and the collectives that each device runs in it, in order."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            result = jax.block_until_ready(compiled(x))
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    by_name = {collective.name: collective for collective in collectives(compiled)}
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    starts = sorted((event.start_ns, event.name) for event in events if event.name in by_name)
    seen, order, devices = Counter(), [], len(x.sharding.device_set)
    for _, name in starts:
        if seen[name] % devices == 0:
            order.append(by_name[name])
        seen[name] += 1
    return result, order


def steps_of(order, iterations):
    """Cut a solve's collectives at one that runs once in every iteration."""
    marker = next(collective for collective, runs in Counter(order).items() if runs == iterations)
    cuts = [index for index, collective in enumerate(order) if collective == marker]
    return [order[start:end] for start, end in pairwise(cuts)]


def kilobytes(order):
    return sum(collective.bytes for collective in order) / 1e3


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
    print("| case | MB unsharded | on 2 | on 4 | on 8 | 8 over 1 | collectives | kB sent |")
    for name, function, x in cases(rng):
        programs = [by_rows(function, x, devices, axis_type) for devices in COUNTS]
        sizes = [memory(jax.jit(function).lower(x).compile())]
        sizes += [memory(compiled) for compiled, _ in programs]
        order = profiled(*programs[-1])[1] if collectives(programs[-1][0]) else []
        shown, share = " | ".join(f"{size / 1e6:.1f}" for size in sizes), sizes[-1] / sizes[0]
        print(f"| {name} | {shown} | {share:.2f} | {len(order)} | {kilobytes(order):.0f} |")


def show_steps(rng, axis_type):
    print("\nCompletion on 8 devices. An iteration is given as median, mean and largest.")
    counts = "bytes per entry | iterations | sweeps | collectives | kB sent"
    print(f"| size, rank, accelerate | {counts} |")
    for case in (1024, 10, True), (2048, 10, True), (2048, 10, False), (2048, 50, True):
        size, rank, accelerate = case
        solve = partial(jaxlrn.complete_matrix, r=rank, max_rank=rank, accelerate=accelerate)
        compiled, x = by_rows(
            solve, with_gaps(rng, low_rank(rng, size, rank)), COUNTS[-1], axis_type
        )
        solution, order = profiled(compiled, x)
        if not solution.converged:
            raise RuntimeError(solution.message)
        steps = steps_of(order, int(solution.iterations))
        block = max(collective.entries for collective in order)  # each sweep sums one
        sweeps = [sum(collective.entries == block for collective in step) for step in steps]
        shown = " | ".join(
            f"{np.median(values):.0f}, {np.mean(values):.1f}, {max(values):.0f}"
            for values in (sweeps, list(map(len, steps)), list(map(kilobytes, steps)))
        )
        held = memory(compiled) * COUNTS[-1] / x.size
        print(f"| {case} | {held:.0f} | {solution.iterations} | {shown} |")


def show_large(axis_type, size=200_000, rank=50):
    """Compile a completion that is far too large to run here."""
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (axis_type,))
    rows = jax.NamedSharding(mesh, jax.P("rows"))
    x = jax.ShapeDtypeStruct((size, size), np.float32, sharding=rows)
    for accelerate in True, False:
        solve = partial(jaxlrn.complete_matrix, r=rank, max_rank=rank, accelerate=accelerate)
        compiled = jax.jit(solve).lower(x).compile()
        largest = max(collective.bytes for collective in collectives(compiled))
        held = memory(compiled)
        print(f"{accelerate=}: {held / 1e9:.1f} GB held, largest collective {largest / 1e6:.1f} MB")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auto", action="store_true", help="use automatic axes, not explicit ones")
    parser.add_argument("--large", action="store_true", help="only compile, for 64 devices")
    options = parser.parse_args()
    chosen = AxisType.Auto if options.auto else AxisType.Explicit
    jax.config.update("jax_num_cpu_devices", 64 if options.large else COUNTS[-1])
    if options.large:
        show_large(chosen)
    else:
        show_calls(np.random.default_rng(0), chosen)
        show_steps(np.random.default_rng(0), chosen)
