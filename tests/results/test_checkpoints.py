"""What users stored with a release still opens and resumes. The literals are 0.1.0's output."""

import inspect
import os
import pickle
import pickletools
import re
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from support import Z, assert_close, single

import jaxlrn

STORED = Path(__file__).parent / "stored"
OBSERVED = single([[1, 2, 3], [2, 4, np.nan], [3, np.nan, 9]])
PICKLED_AFTER_7_STEPS = (
    b"ccopy_reg\n_reconstructor\np0\n(cjaxlrn._optax\nProximalState\np1\n"
    b"c__builtin__\ntuple\np2\n(I7\ntp3\ntp4\nRp5\n."
)


def test_the_state_of_proximal_update():
    update = jaxlrn.proximal_update(partial(jaxlrn.prox_norm, r=1), learning_rate=lambda n: n / 10)
    params, state = single([3, 0.5]), pickle.loads(PICKLED_AFTER_7_STEPS)
    assert jax.tree.structure(state) == jax.tree.structure(update.init(params))
    changes, state = update.update(0 * params, state, params)
    assert_close(changes, [-0.7, -0.5], 1e-6)
    assert state.steps == 8 and update.init(params).steps.dtype == np.int32


def test_the_state_of_a_completion():
    observed = 100 * OBSERVED
    state = [
        [-174.0009, 352.30634, 401.15128],
        [352.30603, 657.9109, 600.0012],
        [401.1511, 600.00116, 1200.3477],
    ]
    found = jaxlrn.complete_matrix(observed, r=1, z0=single(state))
    assert found.certified and found.iterations <= 3
    assert_close(found.x, 100 * np.outer([1, 2, 3], [1, 2, 3]), 1e-4)


def test_the_state_of_a_hankel_approximation():
    state = [[805.6882, 388.04144, 204.36885], [397.92194, 179.22888, 43.66749]]
    found = jaxlrn.approximate_hankel(100 * single([[4, 2, 1], [2, 1, 0]]), r=1, z0=single(state))
    assert found.certified and found.iterations <= 3
    assert_close(found.x[0, :2] / found.x[1, :2], [2.102, 2.102], 1e-3)


def stored(version):
    return pickle.loads((STORED / f"{version}.pickle").read_bytes())


@pytest.fixture(params=["0.1", "0.2", "0.3"])
def sample(request):
    return stored(request.param)


def test_every_public_name_of_a_release_opens_as_todays(sample):
    assert len(sample["public"]) >= 20
    assert all(item is getattr(jaxlrn, name) for name, item in sample["public"].items())
    assert sample["schatten"] == jaxlrn.Schatten(3)
    gauge = sample["gauge"]
    assert type(gauge) is jaxlrn.Gauge and gauge.prox.func is jaxlrn.prox_norm
    assert_close(jaxlrn.norm(Z, r=2, gauge=gauge), np.sum(abs(Z)))


def test_stored_results_open_whole(sample):
    for name, result in sample["results"].items():
        leaves, expected = jax.tree.leaves(result), sample["leaves"][name]
        if isinstance(result, jaxlrn.Approximation):
            if "minimize" not in sample["public"]:  # its five private notes have a new form
                expected = expected[:-5]
                leaves = leaves[: len(expected)]
            assert np.all(result.converged) and "Not converged" not in repr(result)
        for actual, wanted in zip(leaves, expected, strict=True):
            np.testing.assert_array_equal(actual, wanted, strict=True)
    results = sample["results"]
    assert type(results["split"]) is jaxlrn.Split and type(results["hankel"]) is jaxlrn.Solution
    assert "and certified" in results["completion"].message
    assert "Not converged after 4" in results["unfinished"].message
    assert results["unfinished"].trace.residual.shape == (4,)


def test_a_stored_state_resumes(sample):
    results, solve = sample["results"], partial(jaxlrn.complete_matrix, OBSERVED, r=1)
    assert solve(z0=results["completion"].state).iterations <= 3
    resumed = solve(z0=results["unfinished"].state)
    assert resumed.certified
    assert_close(resumed.x, np.outer([1, 2, 3], [1, 2, 3]), 1e-4)
    h = single([[4, 2, 1], [2, 1, 0]])
    assert jaxlrn.approximate_hankel(h, r=1, z0=results["hankel"].state).iterations <= 3


@pytest.mark.parametrize("version", ["0.2", "0.3"])
def test_a_stored_approximation_has_factors_of_its_rank(version):
    results = stored(version)["results"]
    sizes = {"matrix": 2, "matrices": 2, "padded": 3, "loss of a matrix": 2, "loss of a vector": 2}
    for name in sizes.keys() & results.keys():
        result = results[name]
        left, right = result.factors()
        assert left.shape[-1] == sizes[name]
        assert_close(left @ right, result.x, 1e-5)
        assert_close(np.matmul(*jax.jit(jaxlrn.Approximation.factors)(result)), result.x, 1e-5)
    with pytest.raises(ValueError, match="poles"):
        results["signal"].factors()


def test_stored_results_of_minimize_keep_their_factors_and_their_verdicts():
    results = stored("0.3")["results"]
    tree = results["loss of a pytree"]
    left, right = tree.factors()
    assert left["w"].shape == (5, 2) and right["b"].shape == (1,)
    jax.tree.map(partial(assert_close, tol=1e-5), jax.tree.map(np.matmul, left, right), tree.x)
    assert "and certified" in results["loss of a vector"].message
    assert "the gap to the lower bound is 57.83%" in results["loss of a matrix"].message


@pytest.mark.slow
def test_a_new_pickle_names_no_file_and_opens_before_jaxlrn_is_imported(tmp_path):
    sample = (
        stored("0.3")
        | {"older": stored("0.2")}
        | {"today": [getattr(jaxlrn, name) for name in jaxlrn.__all__]}
    )
    data = pickle.dumps(sample)
    assert not any(str(word).startswith("jaxlrn._") for _, word, _ in pickletools.genops(data))
    (tmp_path / "new").write_bytes(data)
    load = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb'))['results']['matrix'])"
    for path in (tmp_path / "new", STORED / "0.2.pickle", STORED / "0.3.pickle"):
        assert b"Approximation(" in subprocess.check_output([sys.executable, "-c", load, path])


@pytest.mark.parametrize("name", jaxlrn.__all__)
def test_inspect_finds_the_source_of_a_public_name(name):
    assert f" {name}" in inspect.getsource(getattr(jaxlrn, name)).partition('"""')[0]


@pytest.mark.slow
def test_the_manuals_line_lets_an_export_with_a_solution_be_stored():
    manual = (Path(__file__).parents[2] / "docs" / "training.md").read_text(encoding="utf-8")
    eval(re.search(r"`(jax\.export\.register.*?)`", manual)[1])
    exported = jax.export.export(jax.jit(partial(jaxlrn.complete_matrix, r=1)))(OBSERVED)
    found = jax.export.deserialize(exported.serialize()).call(OBSERVED)
    assert type(found) is jaxlrn.Solution and "and certified" in found.message


def test_an_approximation_is_rebuilt_from_its_leaves_as_plain_arrays():
    result = jaxlrn.approximate_matrix(np.diag(single([3, 2, 1])), r=2)
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(result)]
    assert all(leaf.dtype != object for leaf in leaves)
    again = jax.tree.unflatten(jax.tree.structure(result), leaves)
    assert again.message == result.message and again.factors()[0].shape == (3, 2)


WITH_A_CACHE = """
import jax, jax.numpy as jnp, jaxlrn, numpy as np
events = []
jax.monitoring.register_event_listener(lambda name, **_: events.append(name.split("/")[-1]))
x, top = np.random.default_rng().random((2, 4, 3), np.float32)
jaxlrn.prox_norm(x, r=2)
jaxlrn.approximate_matrix(x, r=1, constraint=lambda x: jnp.clip(x, 0, top))
print(events.count("cache_hits"), events.count("cache_misses"))
"""


@pytest.mark.slow
def test_a_second_process_finds_the_programs_in_the_persistent_cache(tmp_path):
    environment = os.environ | {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    run = partial(subprocess.check_output, [sys.executable, "-c", WITH_A_CACHE], env=environment)
    (_, stored), (found, missed) = (map(int, run().split()) for _ in range(2))
    assert found >= stored >= 2 and missed == 0
