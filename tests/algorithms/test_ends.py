"""`eigh` at either end of the spectrum, against values that are known exactly."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from helpers import assert_orthonormal, assert_signs, distance, eps, normal, wide
from hypothesis import given
from hypothesis import strategies as st

import jaxqlp

slow = pytest.mark.slow
N, K = 160, 6
ENDS = "largest", "smallest"


def check(a, spectrum, result, which, rtol=1e-5):
    (w, v), info = result
    assert info.converged
    truth, norm = np.sort(spectrum)[:: -1 if which == "largest" else 1], abs(spectrum).max()
    np.testing.assert_allclose(wide(w), truth[: len(w)], rtol, 16 * eps(w.dtype) * norm)
    assert (np.diff(w) * (-1 if which == "largest" else 1) >= 0).all()
    assert_orthonormal(v), assert_signs(v.T)
    projected = wide(v).conj().T @ (a @ wide(v))
    assert abs(projected - np.diag(wide(w))).max() <= 64 * eps(w.dtype) * norm


def hermitian(rng, w, dtype):
    q = np.linalg.qr(wide(normal(rng, (len(w), len(w)), dtype)))[0]
    return ((q * w) @ q.conj().T).astype(dtype)


def path(n):
    """Its Laplacian and the eigenvalues of that."""
    d = sp.diags_array([-np.ones(n - 1), np.ones(n - 1)], offsets=[0, 1], shape=(n - 1, n))
    return d.T @ d, 2 - 2 * np.cos(np.pi * np.arange(n) / n)


def grid(n):
    a, w = path(n)
    return sp.kronsum(a, a), np.add.outer(w, w).ravel()


@pytest.mark.parametrize("n", [pytest.param(N, marks=slow), 30])
def test_dense_spectra_at_any_scale(rng, key, dtype, n):
    line = np.linspace(0, 1, n)
    for w in (
        line,
        -1 - line,
        line**2 - 0.01,
        np.floor(line * n / 10),
        np.r_[-1e3, line[1:]],
        0 * line,
    ):
        for scale in 1, 1e30, 1e-20:
            a = hermitian(rng, scale * w, dtype)
            for which in ENDS:
                result = jaxqlp.eigh(key, a, K, which=which, return_info=True)
                check(wide(a), scale * w, result, which)


@slow
@given(
    steps=st.lists(st.sampled_from([0, 0, 1e-5, 1e-3, 0.1, 3]), min_size=12, max_size=12),
    lowest=st.sampled_from([-30, -0.1, 0, 1]),
    seed=st.integers(0, 1000),
)
def test_any_pattern_of_gaps_in_an_operator(steps, lowest, seed):
    w = lowest + np.cumsum(np.r_[steps, np.full(N - 12, 0.1)])
    a = hermitian(np.random.default_rng(seed), w, "f4")
    op = jaxqlp.LinearOperator(a.shape, a.dtype, lambda x: a @ x)
    result = jaxqlp.eigh(jax.random.key(seed), op, K, which="smallest", return_info=True)
    check(wide(a), w, result, "smallest")


@pytest.mark.every_jax
def test_laplacian_of_a_graph_in_more_pieces_than_a_block_has_columns(key):
    pieces = [grid(n) for n in range(3, 14)]
    a, w = sp.block_diag([a for a, _ in pieces]), np.concatenate([w for _, w in pieces])
    result = jaxqlp.eigh(key, a.astype("f4"), 14, which="smallest", return_info=True)
    check(a, w, result, "smallest")


@slow
@pytest.mark.parametrize("which", ENDS)
def test_laplacian_of_a_grid_with_and_without_a_guess(key, x64, which):
    a, w = grid(40)
    solve = functools.partial(jaxqlp.eigh, key, a, K, which=which, rtol=1e-9, return_info=True)
    check(a, w, cold := solve(), which, 1e-9)
    if which == "smallest":
        v = np.asarray(cold[0][1])
        for guess in v, np.c_[v[:, :2], v[:, 3:], 0 * v[:, 0]]:
            check(a, w, warm := solve(start=guess), which, 1e-9)
        assert solve(start=v)[1].passes < warm[1].passes


def chain(psi, couplings):
    """The Heisenberg ring's Hamiltonian: each bond is half a swap, less a quarter."""
    sites = range(psi.ndim)
    swaps = (jnp.swapaxes(psi, i, (i + 1) % psi.ndim) / 2 - psi / 4 for i in sites)
    return sum(couplings[i] * swap for i, swap in zip(sites, swaps, strict=True))


@slow
def test_heisenberg_chain_and_the_gradient_of_its_ground_state(key, x64):
    spin = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]) / 2

    def at(s, i):
        return np.kron(np.kron(np.eye(2**i), s), np.eye(2 ** (7 - i)))

    bonds = np.array([sum(at(s, i) @ at(s, (i + 1) % 8) for s in spin) for i in range(8)])

    def lowest(j):
        op = jaxqlp.LinearOperator.from_function(lambda v: chain(v, j), np.zeros((2,) * 8, complex))
        return jaxqlp.eigh(key, op, 4, which="smallest", rtol=0, return_info=True)

    def measure(w, v):  # with the triplet above it, whose basis is arbitrary
        return w[0] + (abs(v[85, 0]) ** 2) + (abs(v[85, 1:4]) ** 2 * w[1:4]).sum()

    def truth(j):
        return measure(*np.linalg.eigh(np.tensordot(j, bonds, 1)))

    with jax.numpy_dtype_promotion("standard"):
        result = lowest(jnp.ones(8))
        found = jax.jit(jax.grad(lambda j: measure(*lowest(j)[0])))(jnp.ones(8))
    check(bonds.sum(0), np.linalg.eigvalsh(bonds.sum(0)), result, "smallest", 0)
    assert result[0][0][0] == pytest.approx(-3.651093408937)  # from the Bethe ansatz
    steps = 1e-5 * np.eye(8)
    assert distance([(truth(1 + h) - truth(1 - h)) / 2e-5 for h in steps], found) < 1e-6


@slow
@pytest.mark.parametrize("which", ENDS)
def test_gradients_over_a_stack_with_repeated_zeros(rng, key, x64, which):
    sign, cut = (1 if which == "smallest" else -1), np.arange(30) < K
    spectra = np.r_[0, 0, 0, 1:28], np.r_[-3, -2, -2, 0, 1:27], np.r_[50:80]
    a = np.stack([hermitian(rng, sign * w / 7, complex) for w in spectra])
    weights, direction = (normal(rng, a.shape, complex) for _ in range(2))
    direction += direction.conj().mT

    def measure(w, v):
        return (weights * (v @ v.conj().mT)).real.sum() + (w**2).sum()

    def truth(t):
        w, v = np.linalg.eigh(sign * (a + t * direction))
        return measure(w[:, cut], v[..., cut])

    def found(t):
        return measure(*jaxqlp.eigh(key, a + t.astype(complex) * direction, K, which=which))

    slope = (truth(1e-6) - truth(-1e-6)) / 2e-6
    assert jax.jit(jax.grad(found))(jnp.zeros(())) == pytest.approx(slope, rel=1e-5)


@slow
def test_crowded_end_warns_and_shift_and_invert_resolves_it(key, x64):
    a, w = path(3000)
    a = (a + 1e-6 * sp.eye_array(3000)).tocsr()
    with pytest.warns(RuntimeWarning, match="max_passes"):
        jaxqlp.eigh(key, a, 3, which="smallest", max_passes=100)
    below, above = np.r_[0, a.diagonal(1)], np.r_[a.diagonal(1), 0]
    inverse = functools.partial(jax.lax.linalg.tridiagonal_solve, below, a.diagonal(), above)
    found = jaxqlp.eigh(key, jaxqlp.LinearOperator(a.shape, float, inverse), 3)[0]
    np.testing.assert_allclose(1 / found, w[:3] + 1e-6, 1e-5)


def test_unknown_end(key):
    with pytest.raises(ValueError, match="'magnitude', 'largest', 'smallest', got 'SA'"):
        jaxqlp.eigh(key, scipy.linalg.hilbert(4), 2, which="SA")
