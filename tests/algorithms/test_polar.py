"""`polar`, against SciPy and finite differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import distance, eps, hard_stack, normal, wide, with_spectrum
from scipy.spatial.transform import Rotation

import jaxqlp

slow = pytest.mark.slow


def assert_is_polar(a, u, h, negative=0):
    a, u, h, tolerance = wide(a), wide(u), wide(h), 64 * eps(u.dtype)
    gram = u.conj().T @ u if len(a) >= len(h) else u @ u.conj().T
    assert abs(gram - np.eye(len(gram))).max() <= tolerance
    assert distance(a, u @ h) <= tolerance and (h == h.conj().T).all()
    values = np.linalg.eigvalsh(h / (abs(h).max() or 1))
    assert (values[negative:] >= -tolerance * len(h)).all()
    assert not negative or len(h) == 1 or values[0] + values[1] >= -tolerance * len(h)


@pytest.mark.parametrize("shape", [(3, 3), pytest.param((4, 6), marks=slow)])
def test_stack_of_hard_matrices(shape, dtype, rng):
    a = hard_stack(rng, *shape, dtype)
    a[-1, 0, 0] = np.nan
    u, h = map(np.asarray, jaxqlp.polar(a))
    assert np.isnan(u[-1]).all() and np.isnan(h[-1]).all()
    for each in zip(a[:-1], u, h, strict=False):
        assert_is_polar(*each)


@pytest.mark.parametrize(
    "shape", [(7, 4), *(pytest.param(x, marks=slow) for x in [(1, 1), (30, 300), (100_000, 3)])]
)
def test_one_matrix_as_scipy_gives_it(shape, dtype, rng):
    a = with_spectrum(rng, *shape, np.linspace(2, 1, min(shape)), dtype)
    for found, truth in zip(jaxqlp.polar(a), scipy.linalg.polar(wide(a)), strict=True):
        assert found.shape == truth.shape and distance(truth, found) <= 64 * eps(dtype)


@pytest.mark.parametrize("n", [3, *(pytest.param(n, marks=slow) for n in (1, 2, 4, 5, 24))])
def test_nearest_rotation(n, rng):
    a = hard_stack(rng, n, n, "f4")
    u, h = map(np.asarray, jaxqlp.polar(a, proper=True))
    assert (np.linalg.det(wide(u)) > 0).all() and (np.linalg.slogdet(wide(a))[0] < 0).any()
    for each in zip(a, u, h, strict=True):
        assert_is_polar(*each, negative=1)
    if n == 3:
        truth = Rotation.align_vectors(wide(a[-1]).T, np.eye(3))[0].as_matrix()
        assert distance(truth, u[-1]) < 1e-4


@pytest.mark.parametrize("a", [np.ones((3, 2), "f4"), np.ones((2, 2), "c8")])
def test_proper_needs_a_real_square(a):
    with pytest.raises(ValueError, match="real square"):
        jaxqlp.polar(a, proper=True)


@pytest.mark.every_jax(only=["shape0-float-True"])
@slow
@pytest.mark.parametrize(
    "shape, kind, proper",
    [
        ((3, 3), float, True),
        ((3, 3), complex, False),
        ((5, 3), complex, False),
        ((3, 4), float, False),
    ],
)
def test_two_derivatives_at_ties_rotations_and_lower_rank(shape, kind, proper, rng, x64):
    spectra = [[1, 1, 1], [2, 2, 1], [3, 2, 1]] + [[2, 1, 0], [1, 1, 0]] * proper
    a = np.stack([np.eye(*shape), *(with_spectrum(rng, *shape, s, kind) for s in spectra)])
    if proper:  # A reflection with tied values has no one nearest rotation.
        a[1] *= np.linalg.det(a[1])
    da = normal(rng, a.shape, kind)

    def ours(t):
        parts = jaxqlp.polar(a + t.astype(a.dtype) * da, proper=proper)
        return jnp.concatenate([y.ravel() for x in parts for y in (x.real, x.imag)])

    def truth(t):
        u, s, vh = np.linalg.svd(a + t * da, full_matrices=False)
        u[..., -1] *= np.linalg.det(u @ vh)[:, None] if proper else 1
        parts = u @ vh, (u @ vh).conj().mT @ (a + t * da)
        return np.concatenate([y.ravel() for x in parts for y in (x.real, x.imag)])

    @jax.jit
    def orders(t):
        slope, second = jax.jvp(
            lambda t: jax.jvp(ours, (t,), (t + 1,))[1] / (t + 1), (t,), (t + 1,)
        )
        return slope, second, jax.grad(jax.grad(lambda t: ours(t) @ weights))(t)

    h = 1e-3  # Differences of fourth order are off by h⁴ times a high derivative, and by eps/h².
    f = {i: truth(i * h) for i in range(-2, 3)}
    weights = normal(rng, len(f[0]))
    slope, second, reverse = orders(np.float64(0))
    assert distance((8 * (f[1] - f[-1]) - f[2] + f[-2]) / (12 * h), slope) < 1e-8
    assert distance((16 * (f[1] + f[-1]) - f[2] - f[-2] - 30 * f[0]) / (12 * h * h), second) < 1e-6
    assert distance(weights @ second, reverse) < 1e-10


@pytest.mark.parametrize("size", [1e-30, 1, 1e30])
def test_gradient_at_a_multiple_of_the_identity_and_at_zero(size):
    gradient = jax.jit(jax.grad(lambda a: jaxqlp.polar(a, proper=True)[0][0, 1]))
    truth = np.array([[0, 0.5, 0], [-0.5, 0, 0], [0, 0, 0]]) / size
    assert distance(truth, gradient(size * jnp.eye(3))) <= 16 * eps("f4")
    assert np.isfinite(gradient(0 * jnp.eye(3))).all()
