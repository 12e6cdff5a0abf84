"""The tools that stand in for a device, on programs whose counts are known."""

import jax
import jax.numpy as jnp
import numpy as np
from accelerator import Counts, on_gpu, on_tpu
from jax import lax
from support import assert_close


def platform(x):
    return lax.platform_dependent(x, cpu=lambda x: x, tpu=lambda x: 2 * x, default=lambda x: 3 * x)


def test_waits_and_turns_are_counted_in_nested_and_batched_loops():
    def halve(x):
        return lax.cond(x > 3, lambda: x / 2, lambda: x - 1)

    def program(x):
        x = lax.fori_loop(0, 2, lambda _, x: jax.jit(platform)(x), x)
        return lax.while_loop(lambda x: x > 1, halve, x)

    # 1, 3, 9, and then 4.5, 2.25, 1.25, 0.25. Under `vmap` a `cond` is a `where`.
    assert on_gpu(program)(np.float32(1)) == (0.25, Counts(waits=9, turns=6, decompositions=0))
    ends, counts = on_gpu(jax.vmap(program))(np.float32([1, 0]))
    assert list(ends) == [0.25, 0] and counts == Counts(waits=5, turns=6, decompositions=0)


def test_a_tpu_takes_its_own_branch_and_its_own_algorithm(rng):
    z = rng.normal(size=(5, 5)).astype(np.float32)
    values = on_tpu(lambda z: jnp.linalg.eigvalsh(platform(z + z.T)))
    assert "lapack" not in values.lower(z).as_text()
    assert_close(values(z), 2 * np.linalg.eigvalsh(z + z.T), 1e-5)
