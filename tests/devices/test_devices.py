"""Sharded arrays, against one device's values and the compiled program's collectives."""

import re
import runpy
from functools import cache, partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import NamedSharding, P
from jax.sharding import AbstractMesh, AxisType
from support import FLOAT, TOL, Z, assert_close, elastic
from tiers import quick

import jaxlrn

ROOT = Path(__file__).parents[2]
BENCHMARK = runpy.run_path(ROOT / "benchmarks" / "devices.py")
RNG = np.random.default_rng(0)
# Solves stop at a tolerance, so rounding can change their last iteration.
SOLVED = 1e-6 if FLOAT is np.float64 else 1e-3
ALL = P(("a", "b"))


def normal(*shape):
    return RNG.normal(size=shape).astype(FLOAT)


def with_gaps(x):
    return np.where(RNG.random(x.shape) < 0.7, x, np.nan)


BATCH, MATRIX, LONG, TALL = normal(8, 12, 10), normal(12, 10), normal(40_000), normal(2000, 12)
WEIGHTS, RANKS = np.linspace(0.5, 4, 8, dtype=FLOAT), np.arange(1, 9, dtype=FLOAT)
LOW_RANK = normal(400, 3) @ normal(3, 400)
SQUARE, OBSERVED = LOW_RANK + normal(400, 400) / 100, with_gaps(LOW_RANK)
PROBLEMS = with_gaps(normal(4, 12, 1) @ normal(4, 1, 10))


def prox(x, weight=1.0, r=2, **options):
    return jaxlrn.prox_norm(x, weight, r=r, **options)


def with_gradient(function, argnums=0):
    def both(*arguments):
        result, pull_back = jax.vjp(function, *arguments)
        return result, pull_back(jnp.sin(result))[argnums]

    return both


def complete(observed, r=1, **options):
    return jaxlrn.complete_matrix(observed, r=r, **options).x


def mesh_of(*axis_types):
    return jax.make_mesh((2, 2), ("a", "b"), axis_types)


@pytest.fixture(params=[AxisType.Explicit, AxisType.Auto], ids=["explicit", "auto"])
def mesh(request):
    return mesh_of(request.param, request.param)


@pytest.fixture
def explicit():
    return mesh_of(AxisType.Explicit, AxisType.Explicit)


def put(mesh, tree, specs):
    def one(x, spec):
        return x if spec is None else jax.device_put(x, NamedSharding(mesh, spec))

    return jax.tree.map(one, tree, specs)


def assert_all_close(actual, expected, tol=TOL):
    jax.tree.map(partial(assert_close, tol=tol), actual, expected)


def is_sharded(x, mesh, spec):
    return x.sharding.is_equivalent_to(NamedSharding(mesh, spec), x.ndim)


class Case:
    """A function, and its arguments as pairs of an array and how it is sharded."""

    def __init__(self, function, *arguments, tol=TOL):
        self.function, self.tol = jax.jit(function), tol
        self.arrays, self.specs = zip(*arguments, strict=True)
        self.on_one_device = cache(lambda: self.function(*self.arrays))

    def check(self, mesh):
        """Compare the values. Returns them, and the program's collectives."""
        arguments = put(mesh, self.arrays, self.specs)
        compiled = self.function.lower(*arguments).compile()
        results = compiled(*arguments)
        assert_all_close(results, self.on_one_device(), self.tol)
        return results, BENCHMARK["collectives"](compiled)


MANY = {
    "matrices": Case(with_gradient(prox), (BATCH, ALL)),
    "vectors": Case(jax.vmap(with_gradient(prox)), (normal(8, 600), ALL)),
    "weights": Case(with_gradient(jax.vmap(prox, (None, 0)), 1), (MATRIX, P()), (WEIGHTS, ALL)),
    "solves": Case(jax.vmap(complete), (PROBLEMS, ALL), tol=SOLVED),
}


@pytest.mark.parametrize("name", quick(1, MANY))
def test_many_problems_move_no_data(name, mesh):
    results, collectives = MANY[name].check(mesh)
    assert collectives == []
    assert all(is_sharded(x, mesh, ALL) for x in jax.tree.leaves(results))


GRID = Case(
    jax.vmap(jax.vmap(partial(prox, MATRIX), (0, None)), (None, 0)),
    (WEIGHTS, P("b")),
    (RANKS, P("a")),
)


@pytest.mark.slow
def test_a_grid_takes_one_mesh_axis_for_each_vmap(mesh):
    result, collectives = GRID.check(mesh)
    assert collectives == [] and is_sharded(result, mesh, P("a", "b"))


SHARED = Case(with_gradient(jax.vmap(prox, (None, 0))), (MATRIX, P()), (WEIGHTS, ALL))


def test_the_gradient_of_a_shared_matrix_is_one_sum(mesh):
    (_, gradient), collectives = SHARED.check(mesh)
    assert [(c.kind, c.entries) for c in collectives] == [("all-reduce", MATRIX.size)]
    assert gradient.is_fully_replicated


def norms(x):
    return jaxlrn.norm(x, r=5) + jaxlrn.dual_norm(x, r=5)


ONE = {
    "long": Case(with_gradient(prox), (LONG, ALL)),
    "long, cut through ties": Case(partial(jaxlrn.projection_rank, r=900), (LONG.round(), ALL)),
    "long, norms": Case(jax.grad(norms), (LONG, ALL)),
    "tall": Case(with_gradient(prox), (TALL, ALL)),
    "tall, norms": Case(jax.grad(norms), (TALL, ALL)),
    "square": Case(with_gradient(partial(prox, weight=20.0, max_rank=4)), (SQUARE, ALL)),
    "square, in blocks": Case(partial(prox, weight=20.0, max_rank=4), (SQUARE, P("a", "b"))),
    "completion": Case(partial(complete, r=3, max_rank=4), (OBSERVED, ALL), tol=SOLVED),
}


@pytest.mark.parametrize("name", quick(1, ONE))
def test_one_large_problem_moves_only_sums_and_small_blocks(name, mesh):
    case = ONE[name]
    results, collectives = case.check(mesh)
    assert {c.kind for c in collectives} == {"all-reduce"}
    assert max(c.entries for c in collectives) <= case.arrays[0].size / 10
    assert all(is_sharded(x, mesh, case.specs[0]) for x in jax.tree.leaves(results))


@pytest.mark.slow
def test_the_norm_of_a_sharded_tall_matrix_of_low_rank_is_numpys(mesh):
    x = TALL[:, :2] @ MATRIX[:, :2].T
    nuclear = jaxlrn.norm(put(mesh, x, ALL), r=1)
    assert_close(nuclear, np.linalg.norm(x.astype(float), "nuc"))


@pytest.mark.slow
def test_four_devices_each_hold_at_most_half_of_what_one_does(explicit):
    case = ONE["square, in blocks"]
    x = jax.ShapeDtypeStruct((4096, 4096), FLOAT)
    split = x.update(sharding=NamedSharding(explicit, ALL))
    one, four = (BENCHMARK["memory"](case.function.lower(a).compile()) for a in (x, split))
    assert four <= one / 2


def training_step(params):
    proximal = jaxlrn.proximal_update(partial(jaxlrn.prox_norm, r=2), 5.0, learning_rate=0.1)
    optimiser = optax.chain(optax.sgd(0.1), proximal)
    updates, _ = optimiser.update(jax.tree.map(jnp.sin, params), optimiser.init(params), params)
    return optax.apply_updates(params, updates)


PARAMS = {"a": TALL, "b": 2 * TALL, "wide": TALL.T, "layers": BATCH, "bias": WEIGHTS}
LAYOUTS = {"a": P("a"), "b": P("b"), "wide": P(None, "b"), "layers": ALL, "bias": None}
TRAINING = Case(training_step, (PARAMS, LAYOUTS))


@pytest.mark.slow
def test_training_leaves_each_parameter_where_it_is(mesh):
    params, collectives = TRAINING.check(mesh)
    assert {c.kind for c in collectives} == {"all-reduce"}
    assert max(c.entries for c in collectives) <= TALL.size / 10
    assert all(is_sharded(params[name], mesh, spec or P()) for name, spec in LAYOUTS.items())


GATHERED = {
    "full decomposition": Case(prox, (MATRIX, P("a", "b"))),
    "batch and rows": Case(prox, (BATCH, P("a", "b"))),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", GATHERED)
def test_other_layouts_gather_and_are_right(name, mesh):
    result, collectives = GATHERED[name].check(mesh)
    assert "all-gather" in {c.kind for c in collectives}
    assert is_sharded(result, mesh, GATHERED[name].specs[0])


@pytest.mark.slow
def test_a_mesh_may_mix_its_axis_types_and_be_the_current_one():
    mesh, case = mesh_of(AxisType.Explicit, AxisType.Auto), ONE["tall"]
    case.on_one_device()
    with jax.set_mesh(mesh):
        _, collectives = case.check(mesh)
    assert {c.kind for c in collectives} == {"all-reduce"}


@pytest.mark.slow
def test_a_sweep_and_its_gradient_need_no_jit(explicit):
    results = with_gradient(jax.vmap(prox, (None, 0)), 1)(MATRIX, put(explicit, WEIGHTS, ALL))
    assert_all_close(results, MANY["weights"].on_one_device())
    assert all(is_sharded(x, explicit, ALL) for x in results)


@pytest.mark.slow
def test_a_callers_prox_may_close_over_a_sharded_array(explicit):
    target = put(explicit, LONG, ALL)

    def towards_target(z, _, step):
        return (z + step * target) / (1 + step)

    soft = partial(jaxlrn.prox_norm, r=1)
    x = jaxlrn.douglas_rachford(soft, towards_target, 0 * target, hyperparams_f=1.0).x
    assert_close(x, LONG - np.clip(LONG, -1, 1), SOLVED)
    assert is_sharded(x, explicit, ALL)


def test_a_sharded_array_needs_no_jit(mesh):
    with jax.disable_jit():
        x = prox(put(mesh, BATCH, ALL))
    assert_close(x, MANY["matrices"].on_one_device()[0])
    assert is_sharded(x, mesh, ALL)


def test_a_callers_function_may_average_over_a_named_sharded_vmap(mesh):
    def prox_f(u, weight, scaling):
        return u - jnp.minimum(u, scaling * jax.lax.pmean(weight, "rows"))

    one = partial(jaxlrn.prox_composed, Z.astype(FLOAT), prox_f=prox_f, r=1)
    both = jax.jit(with_gradient(jax.vmap(one, axis_name="rows")))
    x, gradient = both(put(mesh, WEIGHTS, ALL))
    soft = Z - np.clip(Z, -WEIGHTS.mean(), WEIGHTS.mean())
    assert_close(x, np.tile(soft, (8, 1)))
    assert_close(gradient, np.full(8, -np.sum(np.sin(abs(soft)))))


def test_the_data_of_a_gauge_serve_a_whole_sharded_batch(explicit):
    def norm(x, alpha):
        return jaxlrn.norm(x, r=10, gauge=elastic(alpha))

    actual = jax.jit(norm)(put(explicit, BATCH, ALL), FLOAT(0.5))
    sigma = np.linalg.svd(BATCH.astype(float), compute_uv=False)
    assert_close(actual, np.linalg.norm(sigma, axis=1) + 0.5 * sigma.sum(1))
    assert is_sharded(actual, explicit, ALL)


def test_a_batch_exports_and_lowers_without_devices_on_explicit_axes(explicit):
    function, abstract = jax.jit(prox), AbstractMesh((8,), ("a",), (AxisType.Explicit,))
    exported = jax.export.export(function)(put(explicit, BATCH, ALL))
    assert jax.export.deserialize(exported.serialize()).nr_devices == 4
    x = jax.ShapeDtypeStruct(BATCH.shape, FLOAT, sharding=NamedSharding(abstract, P("a")))
    text = function.trace(x).lower(lowering_platforms=("cpu",)).as_text()
    assert "mhlo.num_partitions = 8" in text


@pytest.mark.slow
def test_a_sharded_batch_of_solves_reports_in_words(explicit, capsys):
    solve = jax.vmap(partial(jaxlrn.complete_matrix, r=1, max_iter=2, progress=True))
    assert "4 of 4 solves fell short" in repr(solve(put(explicit, PROBLEMS, ALL)))
    jax.effects_barrier()
    assert "2/2" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("sharded", ["weight", "r"])
def test_shard_map_differentiates_a_replicated_matrix(sharded, explicit):
    def loss(x, values):
        return jnp.sum(jax.vmap(lambda value: prox(x, **{sharded: value}))(values) ** 2)

    def on_each(x, values):
        return jax.grad(loss, (0, 1))(x, values)

    mapped = jax.shard_map(on_each, mesh=explicit, in_specs=(P(), ALL), out_specs=(P(), ALL))
    values = WEIGHTS + 0.75
    actual = jax.jit(mapped)(*put(explicit, (MATRIX, values), (P(), ALL)))
    assert_all_close(actual, jax.jit(on_each)(MATRIX, values))


@pytest.mark.slow
def test_shard_map_solves_with_only_r_sharded(explicit):
    sweep, ranks = jax.vmap(partial(complete, PROBLEMS[0])), RANKS[:4]
    mapped = jax.jit(jax.shard_map(sweep, mesh=explicit, in_specs=ALL, out_specs=ALL))
    assert_close(mapped(put(explicit, ranks, ALL)), jax.jit(sweep)(ranks), SOLVED)


def test_an_unsharded_call_holds_nothing_for_devices():
    assert "jaxlrn_" not in str(jax.make_jaxpr(with_gradient(prox))(BATCH))


@pytest.mark.slow
def test_two_processes_complete_a_matrix_of_which_each_holds_half(capfd):
    runpy.run_path(ROOT / "examples" / "two_processes.py")["main"]()
    out, err = capfd.readouterr()
    errors = re.findall(r"holds 100 of 200 rows\. Error: (\S+)", out)
    assert len(errors) == 2 and max(map(float, errors)) < 1e-3
    assert out.count("and certified: x has rank 3") == 2 and "relative residual" in err


@pytest.mark.slow
def test_the_two_processes_end_at_their_time_limit():
    with pytest.raises(TimeoutError):
        runpy.run_path(ROOT / "examples" / "two_processes.py")["main"](seconds=0)
