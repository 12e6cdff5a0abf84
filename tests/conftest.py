"""Every test runs under strict promotion. JAX_ENABLE_X64=0 runs them without float64."""

import gc
import os
from importlib.metadata import version

# Compilation is nearly all of the tests' time, and they time nothing. JAX 0.10 still has XLA's
# older code generator, which compiles twice as fast. Both libraries read these when they load.
flags = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    flags.append("--xla_cpu_use_fusion_emitters=false")
os.environ.setdefault("XLA_FLAGS", " ".join(flags))
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax  # noqa: E402
import numpy as np  # noqa: E402
import pytest  # noqa: E402

jax.config.update("jax_enable_x64", os.environ.get("JAX_ENABLE_X64", "1") != "0")
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_num_cpu_devices", 4)
# Tracing makes millions of objects that JAX's caches keep, and each full collection visits all.
gc.set_threshold(100_000, 50, 1000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("x64") and not jax.config.jax_enable_x64:
        pytest.skip("needs float64")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=[np.float32, pytest.param(np.float64, marks=pytest.mark.x64)])
def dtype(request):
    return request.param
