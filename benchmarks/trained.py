"""The matrices of trained models, in float32, with r = 32 and a training step's weight.

The models come from Hugging Face, and take 530 MB. A row's time is for one matrix.
"""

from functools import cache, partial

import answers
import jax
import jax.numpy as jnp
import numpy as np
from huggingface_hub import hf_hub_download
from matrices import nuclear_prox
from safetensors.numpy import load_file
from timing import Row, compiled, race

import jaxlrn

MODELS = {"MiniLM": "all-MiniLM-L6-v2", "mpnet": "all-mpnet-base-v2"}
R, WEIGHTS, PROMISE = 32, (0.5, 0.005), 2e-5
_OF_EACH_SHAPE = 6
PROX = partial(jaxlrn.prox_norm, r=R)
OTHERS = {
    "spectral": partial(PROX, gauge="spectral"),
    "Schatten(3)": partial(PROX, gauge=jaxlrn.Schatten(3)),
    "squared norm": lambda x, weight: jaxlrn.prox_squared_norm(x, weight / 64, r=R),
    "dual ball": partial(jaxlrn.projection_dual_ball, r=R),
}


@cache
def layers(model):
    """For each shape, matrices from all depths."""
    path = hf_hub_download(f"sentence-transformers/{MODELS[model]}", "model.safetensors")
    by_shape = {}
    for name, array in sorted(load_file(path).items()):
        if ".layer." in name and array.ndim == 2:
            by_shape.setdefault(array.shape, []).append(array)
    places = {s: np.linspace(0, len(a) - 1, _OF_EACH_SHAPE, dtype=int) for s, a in by_shape.items()}
    return {shape: [arrays[i] for i in places[shape]] for shape, arrays in by_shape.items()}


def error(operator, z, weight, x):
    """Over the largest entry, beside the operator on NumPy's singular values in float64."""
    u, sigma, vh = np.linalg.svd(z.astype(np.float64), full_matrices=False)
    expected = (u * np.asarray(operator(sigma, float(weight)))) @ vh
    return np.max(abs(np.asarray(x) - expected)) / np.max(abs(z))


def over_all(function, arrays, weight):
    return [function._replace(arguments=jax.device_put((z, weight))) for z in arrays]


def seconds(*sides):
    calls = [lambda side=side: [call() for call in side] for side in sides]
    return race(*calls) / _OF_EACH_SHAPE


def beside_the_svd(case, operator, arrays):
    weights, (rows, columns) = np.float32(WEIGHTS), arrays[0].shape
    ours, peer = (compiled(f, arrays[0], weights[0]) for f in (operator, nuclear_prox))
    for weight in weights:
        sides = [over_all(function, arrays, weight) for function in (ours, peer)]
        worst = max(error(operator, z, weight, x()) for z, x in zip(arrays, sides[0], strict=True))
        name = f"{case}, {rows} x {columns}, {weight:g}"
        answers.require(worst <= PROMISE, f"{name} is off by {worst:.1e}")
        (mine, theirs), target = seconds(*sides), 1.25 if rows == columns else 2
        yield Row(name, mine, "SVD prox", theirs, target, ours.seconds, f"error {worst:.0e}")


def prox():
    for model in MODELS:
        for arrays in layers(model).values():
            yield from beside_the_svd(model, PROX, arrays)


def other_operators():
    for name, operator in OTHERS.items():
        yield from beside_the_svd(f"MiniLM, {name}", operator, layers("MiniLM")[384, 384])


def gradient():
    def with_gradient(prox):
        return jax.value_and_grad(lambda z, weight: jnp.sum(jnp.sin(prox(z, weight))), (0, 1))

    weight = np.float32(WEIGHTS[1])
    for (rows, columns), arrays in layers("MiniLM").items():
        ours, peer = (compiled(with_gradient(f), arrays[0], weight) for f in (PROX, nuclear_prox))
        mine, theirs = seconds(over_all(ours, arrays, weight), over_all(peer, arrays, weight))
        case = f"MiniLM, with gradient, {rows} x {columns}"
        yield Row(case, mine, "SVD prox", theirs, None, ours.seconds)


GROUPS = [prox, other_operators, gradient]
