"""The top of a network's Hessian, beside ARPACK around a jitted product, and the baseline."""

import itertools
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

import jaxqlp

from . import baseline
from .harness import KEY, head, peer, race, ratio, row, versus

FIRST_CALL = f"""
import sys, time, jax, jaxqlp
sys.path.append({str(baseline.ROOT)!r})
from bench import hessian
loss, weights = jax.block_until_ready(hessian.network(256))
began = time.perf_counter()
jax.block_until_ready(hessian.leading(loss, weights, int(sys.argv[1])))
print(time.perf_counter() - began)
"""


def network(width: int) -> tuple[Any, Any]:
    """The loss of two tanh layers on scikit-learn's 1797 digits, and random weights."""
    x, y = peer("sklearn.datasets").load_digits(return_X_y=True)
    x, y, rng = jnp.asarray(x / 16, "f4"), jnp.asarray(y), np.random.default_rng(0)
    layers = [
        {"w": rng.standard_normal((m, n), "f4") / m**0.5, "b": np.zeros(n, "f4")}
        for m, n in itertools.pairwise([64, width, width, 10])
    ]

    def loss(layers: Any) -> jax.Array:
        h = x
        for layer in layers[:-1]:
            h = jnp.tanh(h @ layer["w"] + layer["b"])
        logits = jax.nn.log_softmax(h @ layers[-1]["w"] + layers[-1]["b"])
        return -jnp.take_along_axis(logits, y[:, None], 1).mean()

    return loss, jax.device_put(layers)


def leading(loss: Any, weights: Any, k: int) -> tuple[Any, ...]:
    """With a new operator."""

    def product(v: Any) -> Any:
        return jax.jvp(jax.grad(loss), (weights,), (v,))[1]

    op = jaxqlp.LinearOperator.from_function(product, weights)
    (w, _), info = jaxqlp.eigh(KEY, op, k, return_info=True)
    return w, 2 * int(info.passes) + 1  # blocks of 2 and one vector, and 2 that test linearity


def _arpack(loss: Any, weights: Any) -> Any:
    flat, unravel = ravel_pytree(weights)
    product = jax.jit(lambda x, v: jax.jvp(jax.grad(lambda x: loss(unravel(x))), (x,), (v,))[1])

    def run(k: int, tol: float) -> tuple[Any, ...]:
        count = itertools.count()

        def matvec(v: np.ndarray) -> np.ndarray:
            next(count)
            return np.asarray(product(flat, v))

        op = scipy.sparse.linalg.LinearOperator((flat.size,) * 2, matvec, dtype="f4")
        return scipy.sparse.linalg.eigsh(op, k, tol=tol, rng=0)[0], next(count)

    return run


def _error(truth: np.ndarray, result: Any) -> float:
    return float(abs(np.sort(result[0]) / np.sort(truth[: len(result[0])]) - 1).max())


def table() -> None:
    """ARPACK gets the loosest tolerance at which every value is within 1e-5."""
    from jaxqlp._jax_compat import x64_mode  # An earlier commit imports this module, and lacks it.

    head("weights, k", "`eigh`", "products", "ARPACK", "products", "lead")
    for width, ranks in (256, (1, 10, 20)), (964, (10,)):
        with x64_mode(False):
            loss, weights = network(width)
            arpack, size = _arpack(loss, weights), ravel_pytree(weights)[0].size
            truth = np.array(sorted(arpack(max(ranks), 1e-5)[0], key=abs, reverse=True))
            for k in ranks:
                found = ((tol, arpack(k, tol)) for tol in (0.1, 0.03, 1e-2, 3e-3, 1e-3, 1e-4, 0))
                tol, (_, count) = next(x for x in found if _error(truth, x[1]) <= 1e-5)
                calls = {
                    "eigh": partial(leading, loss, weights, k),
                    "ARPACK": partial(arpack, k, tol),
                }
                t = race(calls, partial(_error, truth), rounds=2 if width == 256 else 1)
                lead = ratio(t, "ARPACK", "eigh")
                row(f"{size:,}, {k}", t["eigh"], calls["eigh"]()[1], t["ARPACK"], count, lead)
    used = jax.jit(partial(_vectors, loss)).lower(weights).compile().memory_analysis()
    vectors = used.temp_size_in_bytes / 4 / size
    print(f"\nAll buffers of the last, the network's too, hold as much as {vectors:.0f} vectors.")


def _vectors(loss: Any, weights: Any) -> Any:
    product = partial(jax.jvp, jax.grad(loss), (weights,))
    return jaxqlp.eigh(
        KEY, jaxqlp.LinearOperator.from_function(lambda v: product((v,))[1], weights), 10
    )


def first_calls() -> None:
    head("85,002 weights", "first call", baseline.COMMIT, "lead")
    for k in 1, 10, 20:
        row(f"k = {k}", *versus(baseline.first_call(FIRST_CALL, k), "then"))
