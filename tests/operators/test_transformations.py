"""jit, vmap, shard_map and export."""

import gc
import re
from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from jax.sharding import Mesh, PartitionSpec
from support import (
    ELASTIC,
    FLOAT,
    Z,
    assert_close,
    elastic,
    gaussian,
    prox_cube,
    with_singular_values,
)
from tiers import quick

import jaxlrn
from jaxlrn._operators import operator as _operator


class TestVariants(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True, with_device=True, without_device=True)
    def test_prox(self):
        prox = self.variant(lambda z, w, r: jaxlrn.prox_norm(z, w, r=r, gauge="spectral"))
        assert_close(prox(Z, 3.0, 2), [3.5, -2.5, 1.5, 0, 0])


def test_a_sweep_of_r_and_weight():
    sweep = jax.vmap(lambda r, w: jaxlrn.prox_norm(Z, w, r=r))
    weights = np.array([0.5, 2.0, 3.0])
    for ranks in (np.array([1.0, 2.5, 9.0]), np.array([2.0, 3.0, 4.0])):
        for x, r, w in zip(sweep(ranks, weights), ranks, weights, strict=True):
            assert_close(x, reference.Path(Z, "frobenius").solve(lambda _, d, w=w: w - d, r))


@pytest.mark.slow
def test_eager_calls_with_new_values_do_not_trace_the_library_again(monkeypatch):
    traces, shrink = [], _operator.shrink
    monkeypatch.setattr(_operator, "shrink", lambda *a: traces.append(1) or shrink(*a))
    z = np.arange(1.0, 15).reshape(2, 7)  # a shape of its own, so that the first calls do trace

    def calls(z, weight, r, gauge):
        jaxlrn.prox_composed(z, weight, prox_f=prox_cube, r=r, gauge=gauge)
        jaxlrn.complete_matrix(z, r=r, noise=weight, gauge=gauge)
        return len(traces)

    assert calls(z, 1.0, 2, "frobenius") == calls(2 * z, np.float32(3), 1.5, "Frobenius") > 0


@pytest.mark.slow
def test_functions_may_close_over_tracers_without_leaking_them():
    def loss(c):
        def towards(z, _, step):
            return (z + step * c) / (1 + step)

        def prox_f(u, _, scaling):
            return prox_cube(u, c, scaling)

        x = jaxlrn.prox_composed(Z, prox_f=prox_f, r=2, gauge=elastic(c))
        return jnp.sum(jaxlrn.douglas_rachford(towards, towards, x).x)

    gc.freeze()  # or the check searches all that earlier tests left, at every trace
    try:
        with jax.checking_leaks():
            assert jax.eval_shape(loss, 0.3).shape == ()
    finally:
        gc.unfreeze()


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(5,), (5, 4)])
def test_valid_input_passes_debug_nans_outside_jit(shape, rng):
    z, weights = gaussian(rng, shape).astype(FLOAT), np.array([0, 0.5, 99], FLOAT)

    def total(weight):
        return jnp.sum(jaxlrn.prox_norm(z, weight, r=2) * z)

    with jax.debug_nans(True):
        values, slopes = jax.vmap(jax.value_and_grad(total))(weights)
    assert_close(values[::2], [np.sum(z**2), 0])
    assert slopes[1] < 0 == slopes[2]


def test_a_matrix_operator_exports_reloads_and_runs(rng):
    z, rebuild = with_singular_values(rng, (6, 5), [5, 4, 3, 2, 1])
    prox, z = jax.jit(partial(jaxlrn.prox_norm, weight=2.5, r=1)), z.astype(FLOAT)
    stored = jax.export.export(prox, platforms=["cpu"])(z).serialize()
    assert_close(jax.export.deserialize(stored).call(z), rebuild([2.5, 1.5, 0.5, 0, 0]))


@pytest.mark.slow
def test_vmap_over_long_vectors_that_need_different_numbers_of_passes(rng):
    rows = np.stack(list(reference.vectors(2001, rng).values()))
    for x, z in zip(jax.vmap(partial(jaxlrn.prox_norm, r=200))(rows), rows, strict=True):
        assert_close(x, jaxlrn.prox_norm(z, r=200), scale=z)


@pytest.mark.parametrize(
    ("shape", "gauge", "sharded"),
    quick(
        1,
        [
            ((2001,), "frobenius", 0),
            ((2001,), "spectral", 1),
            ((4, 5), jaxlrn.Schatten(3), 2),
            ((19, 4), "frobenius", 1),
            ((32, 3, 3), "frobenius", 0),
            ((4, 5), ELASTIC, 0),
        ],
    ),
    ids=["long", "long by weight", "by r", "tall by weight", "tiny", "custom"],
)
def test_shard_map_gives_the_same_values_with_no_collective(shape, gauge, sharded, rng):
    def one(z, weight, r):
        x = jaxlrn.prox_norm(z, weight, r=r, gauge=gauge)
        return x, jaxlrn.norm(x, r=r, gauge=gauge)

    batches = (gaussian(rng, (4, *shape)), np.array([0.3, 0.6, 1, 2]), np.array([1.0, 2, 3, 4]))
    arguments = [b.astype(FLOAT) if i == sharded else FLOAT(b[1]) for i, b in enumerate(batches)]
    batched = jax.vmap(one, tuple(0 if i == sharded else None for i in range(3)))
    specs = tuple(PartitionSpec("batch") if i == sharded else PartitionSpec() for i in range(3))
    mesh = Mesh(jax.devices(), "batch")
    mapped = jax.shard_map(batched, mesh=mesh, in_specs=specs, out_specs=PartitionSpec("batch"))
    compiled = jax.jit(mapped).lower(*arguments).compile()
    assert not any(op in compiled.as_text() for op in ("all-reduce", "all-gather", "all-to-all"))
    for actual, expected in zip(compiled(*arguments), jax.jit(batched)(*arguments), strict=True):
        assert_close(actual, expected)


@pytest.mark.parametrize(
    ("shape", "options"),
    quick(
        1,
        [
            ((5,), {"gauge": jaxlrn.Schatten(3)}),
            ((5000,), {"gauge": "spectral"}),
            ((6, 5), {}),
            ((400, 400), {}),
            ((40, 3, 3), {}),
            ((5, 5), {"hermitian": True}),
            ((20, 5), {"gauge": ELASTIC}),
        ],
    ),
)
def test_values_and_gradients_lower_for_accelerators(shape, options):
    def loss(z, weight):
        return jaxlrn.norm(jaxlrn.prox_norm(z, weight, r=2, **options), r=2, **options).sum()

    specs = [jax.ShapeDtypeStruct(s, jnp.float32) for s in (shape, ())]
    function = jax.jit(jax.value_and_grad(loss, (0, 1)))
    # With x64 on, JAX's own SVD for a TPU computes some scalars in float64.
    with jax.enable_x64(False):
        text = jax.export.export(function, platforms=["tpu"])(*specs).mlir_module()
    with jax.enable_x64(True):
        text += jax.export.export(function, platforms=["cuda"])(*specs).mlir_module()
    code = [line for line in text.splitlines() if not line.startswith("#loc")]
    assert not any("callback" in line for line in code)
    # A Python number is a float64 constant until it is narrowed. Nothing may compute in float64.
    wide = [line for line in code if "f64>" in line]
    assert all(re.search(r"stablehlo\.(constant|convert)|call @|func\.func", line) for line in wide)
    assert not any(re.search(r"xf64>|f32>\) -> tensor<f64>", line) for line in wide)
    products = [line for line in code if "dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert products or len(shape) == 1


@jax.custom_jvp
def length(x):
    return jnp.sqrt(x @ x + 1e-30)


length.defjvp(lambda x, change: (length(*x), x[0] @ change[0] / length(*x)))


def test_a_callers_functions_and_their_derivative_rules_multiply_at_full_precision():
    def shorten(x, weight):
        return x * jnp.maximum(1 - weight / length(x), 0)

    def loss(z):
        gauge = jaxlrn.Gauge(norm=length, dual_norm=length, prox=shorten)
        x = jaxlrn.prox_composed(z, r=2, prox_f=lambda u, _, t: shorten(jnp.full(2, u), t)[0])
        x = jaxlrn.prox_norm(x, r=2, gauge=gauge, groups=[0, 1, 1, 2, 3])
        return jaxlrn.norm(x, r=2, gauge=gauge) + jaxlrn.dual_norm(x, r=2, gauge=gauge)

    text = jax.export.export(jax.jit(jax.value_and_grad(loss)), platforms=["cuda"])(Z).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("HIGHEST" in line for line in products)
