"""The time until every singular value is within a tolerance, with each peer tuned to reach it."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
import scipy.sparse.linalg

import jaxqlp
from jaxqlp._jax_compat import x64_mode

from . import baseline, real
from .harness import (
    FIGURES,
    KEY,
    Timed,
    decaying,
    head,
    label,
    mean,
    peer,
    race,
    ratio,
    row,
    spectrum,
    versus,
)
from .peers import Call, sklearn_svd, torch_svd

TOLERANCES = 1e-3, 1e-5
PATIENCE = 3  # a search ends at this many times the fastest peer so far, or our own time
ITERATIONS = 0, 1, 2, 3, 4, 5, 7, 10, 14, 20, 28, 40, 60

# Settings of one peer, in ladders that each rise in cost and accuracy.
Ladders = list[Iterator[tuple[str, Call]]]


Case = tuple[str, Any, int, np.ndarray]  # with its rank and its singular values


def dense_cases() -> Iterator[Case]:
    if (a := real.mnist()) is not None:
        a = (a - a.mean(axis=0, dtype=float)).astype("f4")
        yield "MNIST", a, 50, real.singular_values(a)
        yield "RBF kernel", (a := real.rbf_kernel()), 100, real.singular_values(a)
    yield "decaying", decaying(8000, 4000).astype("f4"), 100, spectrum(1000)


def sparse_cases() -> Iterator[Case]:
    for name, a, k in (
        ("ratings", ratings(200_000), 20),
        ("counts", counts(), 50),
        ("graph", graph(), 20),
    ):
        sigma = scipy.sparse.linalg.svds(a.astype(float), k, return_singular_vectors=False, rng=0)
        yield name, a, k, np.sort(sigma)[::-1]


def counts() -> Any:
    """20000×3000: the logarithms of Poisson counts of 30 mixed programs, as in single cells."""
    rng = np.random.default_rng(0)
    rates = rng.gamma(0.3, 1, (20_000, 30)) @ rng.gamma(0.3, 0.03, (30, 3000))
    rates *= rng.gamma(0.7, 1.4, 3000)
    return scipy.sparse.csr_array(np.log1p(rng.poisson(rates)).astype("f4"))


def graph(n: int = 100_000) -> Any:
    """The adjacency matrix of a graph with hubs, and ten edges for each node."""
    ends = (n * np.random.default_rng(0).random((2, 10 * n)) ** 2).astype(int)
    a = scipy.sparse.csr_array((np.ones(10 * n, "f4"), tuple(ends)), (n, n))
    return ((a + a.T) > 0).astype("f4")


def ratings(m: int) -> Any:
    """m×20000, ten entries a row, with popular columns as in ratings or word counts."""
    rng, n = np.random.default_rng(0), 20_000
    entries = rng.integers(0, m, 10 * m), (n * rng.random(10 * m) ** 3).astype(int)
    return scipy.sparse.csr_array((rng.integers(1, 6, 10 * m).astype("f4"), entries), (m, n))


def ladders(a: Any, k: int) -> dict[str, Ladders]:
    def subspace(make: Callable[[int, int], Call]) -> Ladders:
        def ladder(p: int) -> Iterator[tuple[str, Call]]:
            return ((f"p = {p}, q = {q}", make(p, q)) for q in ITERATIONS)

        return [ladder(p) for p in sorted({k, k // 2, 2 * k, 10}, key=lambda p: abs(p - k))]

    def svds(solver: str) -> Ladders:
        def run(tol: float) -> tuple[Any, ...]:
            return scipy.sparse.linalg.svds(a, k, tol=tol, solver=solver, rng=0)

        return [((f"tol = {tol:g}", partial(run, tol)) for tol in (0.3, 0.1, 0.03, 1e-2, 1e-3, 0))]

    return {
        "PROPACK": svds("propack"),
        "scikit-learn": subspace(
            lambda p, q: sklearn_svd(
                a, k, n_oversamples=p, n_iter=q, power_iteration_normalizer="LU"
            )
        ),
        "torch": subspace(lambda p, q: torch_svd(a, k, p, niter=q)),
        "ARPACK": svds("arpack"),
        "matfree": [
            (
                (f"{steps} steps", _matfree(a, k, steps))
                for steps in (int(x * k) for x in (1.5, 2, 3, 4, 6))
            )
        ],
    }


def _sklearn_pca(a: np.ndarray, k: int) -> Call:
    def run() -> tuple[Any, ...]:
        model = peer("sklearn.decomposition").PCA(k, random_state=0)
        return model.fit_transform(a), model.singular_values_

    return peer("sklearn.decomposition") and run


def _matfree(a: np.ndarray, k: int, steps: int) -> Call:
    if not (eig := peer("matfree.eig")) or scipy.sparse.issparse(a) or steps >= min(a.shape):
        return None
    solve = eig.svd_partial(peer("matfree.decomp").bidiag(steps))
    matrix = jnp.asarray(a)
    start = jax.random.normal(KEY, a.shape[1:], a.dtype)
    run = jax.jit(lambda a: tuple(x[:k] for x in solve(lambda v, a: a @ v, start, a)))
    return partial(run.lower(matrix).compile(), matrix)


def cheapest(
    settings: Ladders, measure: Callable[[Any], float], limits: dict[float, float]
) -> dict[float, tuple[str, Call]]:
    """For each tolerance, the fastest setting that reaches it. ``limits`` end the search."""
    best: dict[float, tuple[float, str, Call]] = {}
    for ladder in settings:
        unmet = set(limits)
        for name, call in ladder:
            if call is None:
                break
            began = time.perf_counter()
            try:
                result = jax.block_until_ready(call())
            except (np.linalg.LinAlgError, scipy.sparse.linalg.ArpackError):
                continue
            seconds, error = time.perf_counter() - began, measure(result)
            for tolerance in sorted(unmet):
                so_far = best.get(tolerance, (np.inf,))[0]
                if error <= tolerance and seconds < so_far:
                    best[tolerance] = seconds, name, call
                    limits[tolerance] = min(limits[tolerance], PATIENCE * seconds)
                if error <= tolerance or seconds > min(so_far, limits[tolerance]):
                    unmet.remove(tolerance)
            if not unmet:
                break
    return {tolerance: found[1:] for tolerance, found in best.items()}


def value_error(sigma: np.ndarray, result: Any) -> float:
    values = np.sort(np.asarray(result[1], float))[::-1]
    return float(abs(values / sigma[: len(values)] - 1).max())


def table() -> None:
    """Dense matrices, sparse ones, and the figure of both."""
    names = ["PROPACK", "scikit-learn", "torch", "ARPACK", "matfree"]
    with x64_mode(False):  # which matfree needs for float32
        dense = _table(dense_cases(), names)
        print()
        _plot(dense | _table(sparse_cases(), ["ARPACK", "PROPACK"]), names)


def _table(cases: Iterator[Case], names: list[str]) -> dict[tuple[str, float], dict[str, Timed]]:
    head("matrix, k", "`rtol`", "`svd`", baseline.COMMIT, "fastest peer", "its time", "lead")
    results: dict[tuple[str, float], dict[str, Timed]] = {}
    for case, a, k, sigma in cases:
        given, measure = (
            a if scipy.sparse.issparse(a) else jnp.asarray(a),
            partial(value_error, sigma),
        )
        ours = {rtol: partial(jaxqlp.svd, KEY, given, k, rtol=rtol) for rtol in TOLERANCES}
        limits = {rtol: PATIENCE * t.seconds for rtol, t in race(ours, rounds=1).items()}
        settings = ladders(a, k)
        tuned = {name: cheapest(settings[name], measure, limits) for name in names}
        for rtol in TOLERANCES:
            calls = {name: found[rtol][1] for name, found in tuned.items() if rtol in found}
            earlier = baseline.call("svd", KEY, given, k, rtol=rtol)
            t = race({"jaxqlp": ours[rtol], "then": earlier, **calls}, measure)
            results[f"{case}\n{a.shape[0]}×{a.shape[1]}\nk = {k}", rtol] = t
            fastest = min(calls, key=lambda name: t[name].seconds, default=None)
            rival = (f"{fastest}, {tuned[fastest][rtol][0]}", t[fastest]) if fastest else "––"
            row(f"{case}, {k}", f"{rtol:g}", t["jaxqlp"], t.pop("then", None), *rival, _lead(t))
    row("geometric mean", *[""] * 5, mean(map(_lead, results.values())))
    return results


def narrow_tables() -> None:
    """`pca` and scikit-learn's `PCA`, each with its defaults."""
    head("table, k", "`pca`", "scikit-learn's `PCA`", "lead", baseline.COMMIT, "lead")
    for name, a, k in (
        ("Indian Pines", real.indian_pines(), 20),
        ("embeddings", real.embeddings(), 50),
    ):
        if a is None:
            continue
        with x64_mode(False):
            given, sigma = jnp.asarray(a), real.singular_values(a - a.mean(axis=0, dtype=float))
            ways = {
                "ours": partial(jaxqlp.pca, KEY, given, k),
                "then": baseline.call("pca", KEY, given, k),
            }
            calls = {name: f and (lambda f=f: f()[1:3]) for name, f in ways.items()}
            t = race(calls | {"PCA": _sklearn_pca(a, k)}, partial(value_error, sigma), rounds=5)
        row(f"{name}, {label(a.shape)}, {k}", *versus(t, "PCA", "then"))


def _lead(times: dict[str, Timed]) -> float | None:
    leads = [ratio(times, name, "jaxqlp") for name in times if name != "jaxqlp"]
    return min(leads, default=None)


def _plot(results: dict[tuple[str, float], dict[str, Timed]], names: list[str]) -> None:
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(2, figsize=(8, 6), sharex=True, layout="constrained")
    titles = {"scikit-learn": "randomized_svd", "jaxqlp": "jaxqlp.svd"}
    for axes, rtol in zip(panels, TOLERANCES, strict=True):
        rows = {case: t for (case, tolerance), t in results.items() if tolerance == rtol}
        for i, name in enumerate(["jaxqlp", *names]):
            times = [1e3 * t[name].seconds if name in t else np.nan for t in rows.values()]
            style = {"marker": "*o^sDvP"[i], "markersize": 7 if i else 15, "linestyle": ""}
            axes.plot(
                np.arange(len(rows)) + 0.08 * (i - 3), times, label=titles.get(name, name), **style
            )
        axes.set(yscale="log", ylabel="time (ms)", title=f"every value within {rtol:g}")
        axes.set_xticks(range(len(rows)), list(rows), fontsize=9)
        axes.grid(alpha=0.3, axis="y", which="both")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(FIGURES / "time_to_accuracy.png", dpi=110)


def growth() -> None:
    """Time, and the compiled program's working memory, at ten times the rows."""
    from jax.experimental.sparse import BCOO

    def dense(m: int) -> jax.Array:
        return jnp.asarray(decaying(m, 2000), "f4")

    def sparse(m: int) -> BCOO:
        return BCOO.from_scipy_sparse(ratings(m))

    head("svd, k = 20, float32", "time", "at 10× the rows", "growth", "growth of memory")
    for make, m in (dense, 2000), (sparse, 20_000):
        calls, sizes = {}, []
        for a in (make(m), make(10 * m)):
            program = jax.jit(partial(jaxqlp.svd, KEY, rank=20)).lower(a).compile()
            calls[str(a.shape)] = partial(program, a)
            sizes.append(program.memory_analysis().temp_size_in_bytes)
        small, large = race(calls, rounds=2).values()
        name = f"{make.__name__}, {m}×{a.shape[1]}"
        row(name, small, large, large.seconds / small.seconds, sizes[1] / sizes[0])
