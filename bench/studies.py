"""Gradients, sparse input and Monte Carlo."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse

import jaxqlp
from jaxqlp._jax_compat import x64_mode

from . import baseline
from .harness import KEY, PEAK, Timed, decaying, head, race, ratio, row, spectrum, versus
from .peers import sklearn_svd
from .pivoted import lapack_qlp

CALLS: dict[str, Callable[..., Any]] = {
    "qrcp": lambda key, a: jaxqlp.qrcp(a, 50),
    "qlp": lambda key, a: jaxqlp.qlp(a, 50),
    **{name: partial(getattr(jaxqlp, name), rank=50) for name in ("rqlp", "sprqlp", "sorqlp")},
    "adaptive_qlp": lambda key, a: jaxqlp.adaptive_qlp(key, a, 0.1, max_rank=50),
}


def gradients() -> None:
    def loss(call: Callable[..., Any], key: jax.Array, a: jax.Array) -> jax.Array:
        return sum(jnp.sum(x**3) for x in call(key, a) if x.dtype == a.dtype)

    head("gradient / forward, k = 50, float32", *CALLS)
    for shape in (2000, 2000), (8000, 4000):
        a, ratios = jnp.asarray(decaying(*shape), "float32"), []
        for call in CALLS.values():
            gradient = jax.jit(jax.grad(partial(loss, call), 1))
            t = race({"forward": partial(call, KEY, a), "gradient": partial(gradient, KEY, a)})
            ratios.append(ratio(t, "gradient", "forward"))
        row("{}×{}".format(*shape), *ratios)


def sparse() -> None:
    rng, n = np.random.default_rng(0), 200_000
    i, j = rng.integers(0, n, (2, 10**6))
    a = scipy.sparse.csr_array((rng.standard_normal(10**6) / (1.0 + i), (i, j)), (n, n)).astype(
        "f4"
    )

    def measure(factors: Any) -> float:
        q, middle, p = (np.asarray(x, float) for x in factors)
        middle, square = (
            np.diag(middle) if middle.ndim == 1 else middle,
            np.sum(a.data**2, dtype=float),
        )
        return float(np.sqrt(1 - (2 * np.vdot(q @ middle, a @ p) - np.sum(middle**2)) / square))

    head(
        "200000×200000, 10⁶ entries, k = 20, float32", "rqlp", "scikit-learn", "scikit-learn / rqlp"
    )
    for q in (0, 2):
        t = race(
            {
                "rqlp": partial(jaxqlp.rqlp, KEY, a, 20, power_iters=q),
                "sklearn": sklearn_svd(a, 20, n_iter=q),
            },
            measure,
        )
        row(f"{q} power iterations", t["rqlp"], t.get("sklearn"), ratio(t, "sklearn", "rqlp"))


def monte_carlo() -> None:
    def loop(a: np.ndarray, trials: int) -> float:
        """The same measures as `monte_carlo`, with the cheapest spectral norm in SciPy."""
        rng, errors = np.random.default_rng(0), []
        for _ in range(trials):
            v = scipy.linalg.qr(a @ rng.standard_normal((200, 20), a.dtype), mode="economic")[0]
            q, l, p = lapack_qlp(v.T @ a, None)
            scipy.linalg.svdvals(l)
            for k in (10, 20):
                rest = a - v @ q[:, :k] @ l[:k, :k] @ p[:, :k].T
                scipy.linalg.eigvalsh(rest.T @ rest, subset_by_index=[199, 199], check_finite=False)
                errors.append(np.linalg.norm(rest))
        return float(np.mean(errors[::2]) / np.linalg.norm(a))

    def rate(run: Callable[[], Any], trials: int) -> tuple[float, str]:
        began = time.perf_counter()
        mean = run()
        speed = trials / (time.perf_counter() - began)
        return speed, f"{speed:.0f} ({mean:.4f})"

    def study(a: np.ndarray, trials: int) -> float:
        return jaxqlp.bounds.monte_carlo(KEY, a, 10, method="rqlp", trials=trials).frobenius.mean()

    from threadpoolctl import threadpool_limits

    head(
        "trials a second (mean E_F), 200×200, k = 10",
        "monte_carlo, 10000 trials",
        "NumPy loop",
        "on one BLAS thread",
        "over the faster loop",
        "compiling",
    )
    for dtype in ("float32", "float64"):
        a, began = decaying(200, 200).astype(dtype), time.perf_counter()
        study(a, 300)
        compiling = Timed(time.perf_counter() - began)
        ours, threaded = rate(partial(study, a, 10_000), 10_000), rate(partial(loop, a, 200), 200)
        with threadpool_limits(1):
            single = rate(partial(loop, a, 1000), 1000)
        row(
            dtype, ours[1], threaded[1], single[1], ours[0] / max(threaded[0], single[0]), compiling
        )


FIRST_STUDY = """
import sys, time, jax, numpy as np, jaxqlp
n, key = int(sys.argv[1]), jax.random.key(0)
sigma = (1 / np.maximum(np.arange(n) - 8.0, 1)).astype("f4")
began = time.perf_counter()
jaxqlp.bounds.simulate(key, sigma, (n, n), 10, trials=64)
print(time.perf_counter() - began)
"""
MANY_TRIALS = """
import jax, numpy as np, jaxqlp
for trials in 1000, 10**6:
    sigma = 1 / np.arange(1, 201, dtype="f4")
    study = jaxqlp.bounds.simulate(jax.random.key(0), sigma, (200, 200), 10, trials=trials)
    results = sum(x.nbytes for x in study[:-1])
    print(f"{trials:,} trials: a peak of {peak() / 1e6:.0f} MB, {results / 1e6:.0f} MB of results")
"""


@x64_mode(False)
def simulate() -> None:
    """Brackets hold the mean error before the cut."""
    head("a trial at n", "`simulate`", "`monte_carlo`", "lead", baseline.COMMIT, "lead")
    for n, trials, few in (200, 2048, 1024), (1000, 1024, 128), (2000, 1024, 16), (10**5, 32, 0):
        given = KEY, (sigma := spectrum(n).astype("f4")), (n, n), 10
        calls = {
            "ours": partial(jaxqlp.bounds.simulate, *given, trials=trials),
            "then": baseline.call("bounds.simulate", *given, trials=trials),
        }
        if few:
            a = jaxqlp.gallery.with_spectrum(KEY, sigma)
            calls["dense"] = partial(jaxqlp.bounds.monte_carlo, KEY, a, 10, trials=few)
        t = race(calls, lambda study: study.whole_frobenius.mean(), rounds=2)
        t = {x: Timed(t[x].seconds / calls[x].keywords["trials"], t[x].error) for x in t}
        row(f"{n:,}", *(cell or "" for cell in versus(t, "dense", "then")))
    first = baseline.first_call(FIRST_STUDY, 1000)
    row("first call at 1,000", first["ours"], "", "", *versus(first, "then")[1:])


def simulate_memory() -> None:
    command = [sys.executable, "-c", PEAK + MANY_TRIALS]
    print(subprocess.check_output(command, cwd=baseline.ROOT, text=True))


def curve(trials: int = 2000, n: int = 200, l: int = 40) -> None:
    """Brackets hold the mean error with the largest sketch."""
    sigma, keys = spectrum(n).astype("f4"), jax.random.split(KEY, trials)
    head(
        f"{trials} trials, n = {n}",
        f"`error_curve`, all sizes to {l}",
        f"`simulate` at {l}",
        "lead",
    )
    for p in 0, 2:
        one = partial(jaxqlp.bounds.error_curve, singular_values=sigma, columns=l, power_iters=p)
        options = {"method": "rqlp", "trials": trials, "power_iters": p}
        curves = jax.jit(jax.vmap(one))
        study = partial(jaxqlp.bounds.simulate, KEY, sigma, (n, n), l - 10, **options)
        calls = {
            "curve": lambda curves=curves: (curves(keys)[:, -1],),
            "study": lambda study=study: (study().whole_frobenius,),
        }
        t = race(calls, lambda errors: float(errors[0].mean()), rounds=2)
        row(f"{p} iterations", *t.values(), ratio(t, "study", "curve"))
