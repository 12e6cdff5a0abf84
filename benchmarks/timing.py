"""Time a function beside a peer, with compilation apart."""

import time
from typing import NamedTuple

import jax
import numpy as np

ROUNDS = 9
_ROUND_SECONDS = 0.15
_BURST = 100  # for calls of under a millisecond
_PATIENCE_SECONDS = 6  # slow functions get three rounds only, and very slow ones one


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
        return jax.block_until_ready(self.launch())

    def launch(self):
        return self.executable(*self.arguments)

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
        if sum(rounds[0]) > 2 * _PATIENCE_SECONDS:
            break
    return np.median(rounds, axis=0)


def _one_round(function):
    """Calls go back to back, as in a user's loop, and the round waits for the last one."""
    run = getattr(function, "launch", function)
    seconds, calls = 0, 0
    while seconds < _ROUND_SECONDS:
        burst = min(max(calls, 1), _BURST) if seconds < 1e-3 * calls else 1
        start = time.perf_counter()
        for _ in range(burst):
            result = run()
        jax.block_until_ready(result)
        seconds, calls = seconds + time.perf_counter() - start, calls + burst
    return seconds / calls


def compare(case, ours, peer_name, peer, target=None, note=""):
    mine, theirs = race(ours, peer)
    return Row(case, mine, peer_name, theirs, target, ours.seconds, note)
