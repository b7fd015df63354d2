"""`eigh` at an end of the spectrum, beside SciPy's `eigsh` and JAX's LOBPCG at equal error."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg
from jax.experimental.sparse import BCSR
from jax.experimental.sparse.linalg import lobpcg_standard

import jaxqlp

from .converged import cheapest, graph
from .harness import KEY, head, mean, race, ratio, row

RTOL, PATIENCE = 1e-5, 10  # a peer's search ends at this many times our time


def heisenberg(sites: int) -> Any:
    """A ring of spins: each bond is half a swap, less a quarter."""
    states = np.arange(2**sites)
    h = -sites / 4 * sp.eye_array(len(states))
    for i, j in zip(range(sites), np.roll(range(sites), 1), strict=True):
        swapped = states ^ ((states >> i ^ states >> j) & 1) * (1 << i | 1 << j)
        h += sp.csr_array((np.full(len(states), 0.5), (states, swapped)))
    return h.tocsr()


def cases() -> Iterator[tuple[str, Any, int, str]]:
    d = sp.diags_array([-np.ones(99), np.ones(99)], offsets=[0, 1], shape=(99, 100))
    yield "Laplacian of a 100×100 grid", sp.kronsum(d.T @ d, d.T @ d).tocsr(), 10, "smallest"
    yield "Heisenberg ring of 16", heisenberg(16), 4, "smallest"
    yield "graph of 50,000 nodes", graph(50_000).astype(float), 20, "largest"
    x = np.random.default_rng(0).standard_normal((3000, 8))
    yield "dense kernel of 3000", np.exp(-np.sqrt(((x[:, None] - x) ** 2).sum(2))), 30, "largest"
    x = np.random.default_rng(0).standard_normal((2000, 2000))
    yield "dense Gaussian of 2000", x + x.T, 10, "smallest"


def _eigsh(a: Any, k: int, which: str, tol: float, **options: Any) -> tuple[Any, ...]:
    return scipy.sparse.linalg.eigsh(a, k, which=which[0].upper() + "A", tol=tol, rng=0, **options)


def _eigsh_ladder(a: Any, k: int, which: str, spare: int) -> Iterator[tuple[str, Any]]:
    """It can miss copies of a repeated value unless it is asked for ``spare`` more."""

    def run(tol: float) -> tuple[Any, ...]:
        w = np.sort(_eigsh(a, k + spare, which, tol)[0])
        return (w[:k] if which == "smallest" else w[spare:],)

    return ((str(tol), partial(run, tol)) for tol in (0.1, 1e-2, 1e-3, 1e-5, 1e-8, 1e-11, 0))


@partial(jax.jit, static_argnums=(1, 4))
def _lobpcg(a: Any, k: int, sign: float, shift: float, steps: int) -> tuple[Any, ...]:
    """It finds the largest values, so the other end needs a shift, which it is given for free."""
    start = jax.random.normal(KEY, (a.shape[0], k), a.dtype)
    w, v, _ = lobpcg_standard(lambda x: sign * (a @ x) + shift * x, start, steps)
    return sign * (w - shift), v


def _lobpcg_ladder(a: Any, k: int, sign: float, shift: float) -> Iterator[tuple[str, Any]]:
    """Each number of steps is a program of its own, compiled outside the clock."""
    for steps in (int(10 * 1.6**m) for m in range(12)):
        compiled = _lobpcg.lower(a, k, sign, shift, steps).compile()
        yield str(steps), partial(compiled, a, sign, shift)


def _error(truth: np.ndarray, result: Any) -> float:
    """Relative; for a zero eigenvalue, to a thousandth of the next."""
    scale = np.maximum(abs(truth), 1e-3 * np.sort(abs(truth))[1])
    return float((abs(np.sort(result[0]) - truth) / scale).max())


def table() -> None:
    """In float64. A dash means that no setting was right within ten times `eigh`'s time."""
    head("matrix, k, end", "`eigh`", "`eigsh`", "LOBPCG", "lead over `eigsh`", "over LOBPCG")
    leads: dict[str, list[float]] = {"eigsh": [], "LOBPCG": []}
    for name, a, k, which in cases():
        sign, is_sparse = 1 if which == "largest" else -1, sp.issparse(a)
        more = np.sort(sign * _eigsh(a, k + 4, which, 0, ncv=3 * k + 40)[0])
        measure = partial(_error, np.sort(sign * more[-k:]))
        ours = partial(jaxqlp.eigh, KEY, a if is_sparse else jnp.asarray(a), k, which=which)
        limit = PATIENCE * race({"eigh": ours}, rounds=1)["eigh"].seconds
        shift = abs(_eigsh(a, 1, "smallest" if sign > 0 else "largest", 0.01)[0][0])
        given = BCSR.from_scipy_sparse(a) if is_sparse else jnp.asarray(a)
        ladders = {
            "eigsh": [_eigsh_ladder(a, k, which, spare) for spare in (0, 4)],
            "LOBPCG": [_lobpcg_ladder(given, k, sign, shift)],
        }
        tuned = {n: cheapest(x, measure, {RTOL: limit}) for n, x in ladders.items()}
        t = race({"eigh": ours, **{n: x[RTOL][1] for n, x in tuned.items() if x}}, measure, 2)
        for peer, found in leads.items():
            found.append(ratio(t, peer, "eigh") or float(PATIENCE))
        times = (t.get(peer, "–") for peer in ("eigh", *leads))
        row(f"{name}, {k}, {which}", *times, *(found[-1] for found in leads.values()))
    row("geometric mean", "", "", "", *map(mean, leads.values()))
