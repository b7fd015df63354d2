"""One ordinary matrix: least squares beside gelsy, and the QLP beside the SVD."""

from collections.abc import Iterator
from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.linalg

import jaxqlp

from . import baseline
from .harness import head, label, peer, race, ratio, row, versus
from .stacks import distance, factor_error, gesdd, sample

SHAPES = (300, 200), (1000, 500), (6000, 1000), (2500, 2500)


def matrices() -> Iterator[tuple[str, np.ndarray]]:
    """In float32, σ = i⁻² falls below the default cutoff after some 200 values."""
    rng = np.random.default_rng(0)
    for m, n in SHAPES:
        yield f"{m}×{n}, Gaussian", rng.standard_normal((m, n), "f4")
        u, v = (np.linalg.qr(rng.standard_normal((size, n)))[0] for size in (m, n))
        yield f"{m}×{n}, σ = i⁻²", (u * np.arange(1.0, n + 1) ** -2 @ v.T).astype("f4")


def least_squares() -> None:
    """All have our cutoff. The error is that of ``a x``, which is well defined at any rank."""
    head("matrix", "`lstsq`", "SciPy's gelsy", "lead", "torch's", "lead", baseline.COMMIT, "lead")
    torch = peer("torch")
    for name, a in matrices():
        b = a @ np.random.default_rng(1).standard_normal((a.shape[1], 1), "f4")
        x, y = jnp.asarray(a), jnp.asarray(b)
        cutoff = min(12 + a.shape[1] / 4, 160) * float(np.finfo("f4").eps)
        gelsy = partial(scipy.linalg.lstsq, check_finite=False, lapack_driver="gelsy")
        tensors = torch and map(torch.from_numpy, (a, b))
        contestants = {
            "ours": partial(jaxqlp.lstsq, x, y),
            "scipy": partial(gelsy, a, b, cutoff),
            "torch": torch and partial(torch.linalg.lstsq, *tensors, cutoff, driver="gelsy"),
            "then": baseline.call("lstsq", x, y),
        }
        t = race(contestants, lambda s, a=a, b=b: distance(a @ sample(s[0]), sample(b)))
        row(name, *versus(t, "scipy", "torch", "then"))


def ridge_path() -> None:
    """Fifty dampings of one matrix. The error is that of the last, from the normal equations."""
    head("matrix", "one damping", "fifty", "their cost", baseline.COMMIT, "lead")
    rng, damps = np.random.default_rng(0), jnp.geomspace(1e-3, 30, 50, dtype="f4")
    for m, n in (20_000, 200), (2000, 500), (200_000, 20), (1_000_000, 3):
        a, b = rng.standard_normal((m, n), "f4"), rng.standard_normal((m, 1), "f4")
        truth = np.linalg.solve(a.T @ a.astype(float) + 900 * np.eye(n), a.T @ b.astype(float))
        given = jnp.asarray(a), jnp.asarray(b)
        contestants = {
            "one": partial(jaxqlp.lstsq, *given, damp=damps[-1]),
            "ours": partial(jaxqlp.lstsq, *given, damp=damps),
            "then": baseline.call("lstsq", *given, damp=damps),
        }
        t = race(contestants, lambda s, x=truth: distance(sample(s[0])[-1:], sample(x)))
        row(label((m, n)), t["one"], t["ours"], ratio(t, "ours", "one"), *versus(t, "then")[1:])


def qlp() -> None:
    head("matrix", "`qlp`", "`jnp.linalg.svd`", "lead", baseline.COMMIT, "lead")
    for name, a in matrices():
        x = jnp.asarray(a)
        calls = {"ours": partial(jaxqlp.qlp, x), "svd": partial(gesdd, x)}
        t = race(calls | {"then": baseline.call("qlp", x)}, partial(factor_error, a), rounds=2)
        row(name, *versus(t, "svd", "then"))
