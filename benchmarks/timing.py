"""Time a function beside a peer, with compilation apart."""

import time
from typing import NamedTuple

import jax
import numpy as np

ROUNDS = 7
_ROUND_SECONDS = 0.08
_PATIENCE_SECONDS = 12  # slow functions get three rounds only


class Row(NamedTuple):
    """One line of the table. The ratio is `peer_value / value`, so higher is better."""

    case: str
    value: float
    peer: str
    peer_value: float
    target: float | None = None  # the least ratio that will do
    compile_seconds: float | None = None
    note: str = ""
    unit: str = "s"

    @property
    def ratio(self):
        return self.peer_value / self.value


class Compiled(NamedTuple):
    """A jitted function, bound to arguments that are already on the device."""

    executable: jax.stages.Compiled
    arguments: tuple
    seconds: float  # to trace and compile

    def __call__(self):
        return jax.block_until_ready(self.executable(*self.arguments))

    @property
    def temporaries(self):
        return self.executable.memory_analysis().temp_size_in_bytes


def compiled(function, *arguments):
    arguments = jax.device_put(arguments)
    jax.clear_caches()  # or a later case would reuse an earlier one's tracing
    start = time.perf_counter()
    executable = jax.jit(function).lower(*arguments).compile()
    return Compiled(executable, arguments, time.perf_counter() - start)


def race(*functions):
    """Median seconds for a call. The functions take turns, so that noise hits all alike."""
    rounds, start = [], time.perf_counter()
    while len(rounds) < (3 if time.perf_counter() - start > _PATIENCE_SECONDS else ROUNDS):
        rounds.append([_one_round(function) for function in functions])
    return np.median(rounds, axis=0)


def _one_round(function):
    times = []
    while sum(times) < _ROUND_SECONDS:
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return np.median(times)


def compare(case, ours, peer_name, peer, target=None, note=""):
    mine, theirs = race(ours, peer)
    return Row(case, mine, peer_name, theirs, target, ours.seconds, note)
