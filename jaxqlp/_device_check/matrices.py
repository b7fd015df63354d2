"""The matrices of the check. They are well conditioned, so that a right result is near rounding."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


class Sizes(NamedTuple):
    m: int
    n: int
    rank: int
    stack: int


ON_A_CPU, ON_AN_ACCELERATOR = Sizes(400, 200, 10, 500), Sizes(4000, 2000, 50, 20_000)


def gaussian(shape: tuple[int, ...], dtype: Any = float, seed: int = 0) -> np.ndarray:
    x, y = np.random.default_rng([seed, *shape]).standard_normal((2, *shape))
    return x + 1j * y if np.dtype(dtype).kind == "c" else x


def _with_values(shape: tuple[int, ...], values: np.ndarray, dtype: Any = "f4") -> np.ndarray:
    u, v = (
        np.linalg.qr(gaussian((*shape[:-2], side, len(values)), dtype, seed))[0]
        for seed, side in enumerate(shape[-2:])
    )
    return (u * values @ v.conj().mT).astype(dtype)


def _hermitian(shape: tuple[int, ...], values: np.ndarray) -> np.ndarray:
    v = np.linalg.qr(gaussian((*shape[:-1], len(values))))[0]
    a = v * values @ v.mT
    return ((a + a.mT) / 2).astype("f4")


def _full(shape: tuple[int, ...], dtype: Any = "f4") -> np.ndarray:
    return _with_values(shape, np.linspace(3, 1, min(shape[-2:])), dtype)


def _decay(count: int) -> np.ndarray:
    return 1 / np.arange(1, count + 1)


def _graded(s: Sizes) -> np.ndarray:
    """Its columns are of unlike lengths and in no order, so the pivots matter."""
    lengths = np.random.default_rng(0).permutation(_decay(s.n))
    return (gaussian((s.m, s.n)) * lengths).astype("f4")


def _sparse(s: Sizes) -> np.ndarray:
    return np.where(abs(gaussian((s.m, s.n), seed=1)) > 2, _graded(s), 0)


def _deficient(s: Sizes) -> np.ndarray:
    return _full((s.m, s.n))[:, [*range(s.n - 1), 0]]


def _subnormal(s: Sizes) -> np.ndarray:
    """Far from the diagonal it has subnormal numbers, which a GPU keeps and a CPU does not."""
    places = 1.4 * np.arange(8)
    return np.exp(1j * gaussian((100, 8, 8)) - (places[:, None] - places) ** 2).astype("c8")


def _features(s: Sizes) -> np.ndarray:
    """Gaussian bumps. Some columns are so short that their squares underflow."""
    points, widths = np.random.default_rng(0).random((100, 40, 1)), np.linspace(0.02, 0.12, 100)
    distances = (points - np.linspace(-1, 1, 24)) / widths[:, None, None]
    return np.exp(-(distances**2) / 2).astype("f4")


MAKERS: dict[str, Callable[[Sizes], np.ndarray]] = {
    "full": lambda s: _full((s.m, s.n)),
    "graded": _graded,
    "sparse": _sparse,
    "deficient": _deficient,
    "decaying": lambda s: _with_values((s.m, s.n), _decay(s.n)),
    "low rank": lambda s: _with_values((s.m, s.n), np.linspace(2, 1, s.rank)),
    "complex": lambda s: _with_values((s.m, s.n), np.linspace(2, 1, s.rank), "c8"),
    "double": lambda s: _with_values((s.m, s.n), np.linspace(2, 1, s.rank), "f8"),
    "indefinite": lambda s: _hermitian((s.n, s.n), _decay(s.n) * (-1) ** np.arange(s.n)),
    "semidefinite": lambda s: _hermitian((s.n, s.n), np.linspace(2, 1, s.rank)),
    "stack": lambda s: _full((s.stack, 12, 6)),
    "wide stack": lambda s: _full((s.stack, 6, 12)),
    "symmetric stack": lambda s: _hermitian((s.stack, 3, 3), np.array([3.0, -2, 1])),
    "subnormal": _subnormal,
    "features": _features,
    "study": lambda s: np.diag(_decay(100)).astype("f4"),
}


@functools.cache
def matrix(name: str, sizes: Sizes) -> np.ndarray:
    return MAKERS[name](sizes)
