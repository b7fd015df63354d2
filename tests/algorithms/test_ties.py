"""Derivatives of `svd` and `eigh` at tied and zero values, and what they do to the values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import distance, eps, normal, wide, with_spectrum
from hypothesis import given
from hypothesis import strategies as st

import jaxqlp
from jaxqlp._kernels.solvers.ties import lifted, parted

slow = pytest.mark.slow
KEY = jax.random.key(0)
LOW_RANKS = [
    np.eye(6)[0],
    [1, 0.9, 0.8, 0.7, 0, 0],
    [1, 1, 0, 0, 0, 0],
    30.0 ** -np.arange(6),
    [1, 1e-3, 1e-3, 1e-5, 1e-5, 0],
    np.zeros(6),
]


# In √eps, for each of those as a dense matrix and then as a diagonal one. Between tied values far
# below the norm, a cotangent is dropped where it could be noise.
BOUNDS = 2 * [6, 6, 6, 6, 128, 6]


def scaled(x, s):
    return x * s[None, :].astype(x.dtype)


def gradients(function, a, weights):
    """For each matrix of a stack."""
    loss = jax.grad(lambda a: jnp.sum(function(a) * weights).real)
    return np.asarray(jax.jit(jax.vmap(loss))(a))


part = jax.jit(parted, static_argnums=(2, 3))


@given(
    steps=st.lists(st.sampled_from([0, 0, 1e-7, 1e-5, 3e-4, 3e-3, 0.1]), min_size=24, max_size=24),
    top=st.sampled_from([1e-20, 1, 1e20]),
    negative=st.integers(0, 24),
    order=st.sampled_from([1, 2]),
)
def test_parting_is_small_keeps_the_order_and_does_not_add_up(steps, top, negative, order):
    sizes = top * np.exp(-np.cumsum(steps))
    w = np.r_[sizes[negative:], -sizes[:negative][::-1]].astype("f4")
    most = eps("f4") ** 0.5 / 2 if order == 1 else 2 * eps("f4") ** (1 / 3)  # of a run's width
    new = np.asarray(part(w, sizes[0], order, 1))
    assert abs(new / w - 1).max() <= most and (np.diff(new) < 0).all()
    assert np.asarray(part(w[::-1], sizes[0], order, -1))[::-1] == pytest.approx(
        new, rel=8 * eps("f4")
    )
    for _ in range(30):
        new = np.asarray(part(new, sizes[0], order, 1))
    assert abs(new / w - 1).max() <= most


def test_values_that_are_apart_stay_and_zeros_stay_below_rounding():
    w = np.float32([3, 1.0002, 1, 1e-3, 1e-9, 0.9e-9])
    assert (part(w, w[0], 1, 0) == w).all()
    s = np.asarray(part(lifted(jnp.array([1.0, 0, 0]), jnp.ones(())), 1.0, 1, 0))
    assert s[0] == 1 and eps("f4") > s[1] > s[2] > 0


@slow
def test_projections_in_a_loop_do_not_drift_under_grad():
    def project(a, _):
        w, v = jaxqlp.eigh(KEY, a)
        return scaled(v, jnp.maximum(w, 0)) @ v.T, None

    last = jax.jit(lambda a: jax.jvp(lambda a: jax.lax.scan(project, a, length=200)[0], (a,), (a,)))
    # One parting, and the rounding of each step
    assert abs(last(jnp.eye(50))[0] - np.eye(50)).max() <= eps("f4") ** 0.5 / 4 + 200 * 4 * eps(
        "f4"
    )


@pytest.mark.every_jax(only=["float32-(6, 6)"])
@pytest.mark.parametrize(
    "shape", [(6, 6), *(pytest.param(x, marks=slow) for x in [(9, 6), (6, 300)])], ids=str
)
def test_gradient_of_an_uncut_product_at_any_rank(rng, dtype, shape):
    def rebuilt(a):
        u, s, vh = jaxqlp.svd(KEY, a)
        return scaled(u, s) @ vh

    a = [with_spectrum(rng, *shape, s, dtype) for s in LOW_RANKS]
    a += [np.eye(shape[0], 6) * s @ np.eye(6, shape[1]) for s in LOW_RANKS]
    weights = normal(rng, shape, dtype)
    # As for a gate on a product state, only the null vectors matter to the last.
    weights = np.stack([*[weights] * len(a), 0 * weights])
    weights[-1, 2, 3] = 1
    gradient = jax.grad(lambda a, weights: jnp.sum(rebuilt(a) * weights).real)
    found = np.asarray(jax.jit(jax.vmap(gradient))(np.stack([*a, a[6]]).astype(dtype), weights))
    errors = list(map(distance, weights, found))
    np.testing.assert_array_less(errors, np.r_[BOUNDS, 6] * eps(dtype) ** 0.5)


@slow
@pytest.mark.parametrize("which", ["magnitude", "smallest"])
def test_gradient_of_an_uncut_eigendecomposition_at_any_rank(rng, dtype, which):
    def rebuilt(a):
        w, v = jaxqlp.eigh(KEY, a, which=which)
        return scaled(v, w) @ v.conj().T

    q, weights = np.linalg.qr(wide(normal(rng, (6, 6), dtype)))[0], normal(rng, (6, 6), dtype)
    a = [x * w @ x.conj().T for x in (q, np.eye(6)) for w in LOW_RANKS]
    found = gradients(rebuilt, np.stack([*a, np.diag([1, -1, 0, 0, 0, 0])]).astype(dtype), weights)
    errors = [distance((weights + weights.conj().T) / 2, x) for x in found]
    np.testing.assert_array_less(errors, np.r_[BOUNDS, 6] * eps(dtype) ** 0.5)


@slow
@pytest.mark.parametrize("name", ["svd", "eigh"])
def test_projector_on_the_null_vectors_in_both_modes(rng, dtype, name):
    def projector(a):
        v = jaxqlp.eigh(KEY, a)[1] if name == "eigh" else jaxqlp.svd(KEY, a)[2].conj().T
        return v[:, 2:] @ v[:, 2:].conj().T

    q = np.linalg.qr(wide(normal(rng, (200, 6, 6), dtype)))[0]
    q[0] = np.eye(6)
    a, inverse = (q[..., :2] * w @ q[..., :2].conj().mT for w in ([2, 1], [0.5, 1]))
    da, weights = normal(rng, (2, 6, 6), dtype)
    da += da.conj().T
    half = inverse @ da @ (np.eye(6) - inverse @ a)
    truth, a = -half - half.conj().mT, a.astype(dtype)
    forward = jax.jit(jax.vmap(lambda a: jax.jvp(projector, (a,), (da,))[1]))(a)
    reverse = np.sum(gradients(projector, a, weights) * da, (1, 2)).real
    assert max(map(distance, truth, np.asarray(forward))) <= 256 * eps(dtype)
    bound = 256 * eps(dtype) * np.linalg.norm(weights) * np.linalg.norm(da)
    assert abs(reverse - np.sum(truth * weights, (1, 2)).real).max() <= bound


@slow
def test_a_test_for_rank_gives_the_same_under_grad_and_arbitrary_vectors_do_not_explode(rng):
    def loss(a):
        u, s, vh = jaxqlp.svd(KEY, a)
        return jnp.sum(jnp.sin(u)) + jnp.sum(jnp.sin(vh)), jnp.sum(s > 1e-5 * s[0])

    a = np.stack([with_spectrum(rng, 9, 6, np.arange(i, 0, -1), "f4") for i in (0, 1, 2, 4, 5)])
    found, ranks = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(a)
    assert ranks.tolist() == [0, 1, 2, 4, 5] and abs(found).max() < 100  # No gap is below 1.


@slow
@pytest.mark.parametrize("name", ["svd", "eigh"])
def test_hessian_at_ties(rng, dtype, name):
    def inverse(a):
        if name == "eigh":
            w, v = jaxqlp.eigh(KEY, a)
            return scaled(v, 1 / w) @ v.conj().T
        u, s, vh = jaxqlp.svd(KEY, (a + a.conj().T) / 2)
        return scaled(vh.conj().T, 1 / s) @ u.conj().T

    def products(function, a):
        gradient = jax.grad(lambda a: jnp.sum(function(a) * weights).real)
        each = jax.vmap(lambda a, da: jax.jvp(gradient, (a,), (da,))[1], (None, 0))
        return np.asarray(jax.jit(jax.vmap(each, (0, None)))(a, directions))

    q, weights = np.linalg.qr(wide(normal(rng, (3, 3), dtype)))[0], normal(rng, (3, 3), dtype)
    spectra = [[2, 1 + gap, 1] for gap in (0, 1e-8, 1e-6, 1e-4, 1e-3, 1e-2)] + [[1, 1, 1]]
    a = np.stack([x * w @ x.conj().T for w in spectra for x in (q, np.eye(3))]).astype(dtype)
    directions = normal(rng, (9, 3, 3), dtype)
    truth = products(lambda a: jnp.linalg.inv((a + a.conj().T) / 2), a)
    errors = list(map(distance, truth, products(inverse, a)))
    assert max(errors) <= (0.03 if np.finfo(dtype).bits == 32 else 1e-3), errors


VALUES = {
    "svd": functools.partial(jaxqlp.svd, KEY, compute_uv=False),
    "eigh": functools.partial(jaxqlp.eigh, KEY, eigvals_only=True),
}


@pytest.mark.every_jax
@pytest.mark.parametrize("name", VALUES)
def test_values_alone_are_not_parted(name):
    def energy(f):
        return jnp.sum(((s := VALUES[name](f)) - 1) ** 2), s

    f = jnp.diag(jnp.array([1 + 3e-5, 1 - 1e-5, 1 - 1e-5]))
    found, s = jax.jit(jax.grad(energy, has_aux=True))(f)
    assert (s == VALUES[name](f)).all() and abs(s - f.diagonal()).max() <= 2 * eps("f4")
    np.testing.assert_allclose(found, 2 * np.diag(wide(s) - 1), atol=1e-10)


@slow
@pytest.mark.parametrize("name", VALUES)
def test_values_alone_of_a_large_matrix_and_their_hessian(rng, name, x64):
    q = np.linalg.qr(normal(rng, (150, 150)))[0]
    a, da = q * np.r_[3, 2, 2, 0.9 ** np.arange(147)] @ q.T, normal(rng, (150, 150))
    values, info = VALUES[name](a, 3, return_info=True)
    assert info.converged and distance([3, 2, 2], values) <= 1e-5
    gradient = jax.grad(lambda a: jnp.sum(VALUES[name](a) ** 2) / 2)
    product = jax.jit(lambda a, da: jax.jvp(gradient, (a,), (da,))[1])
    da = da[:3, :3] + da[:3, :3].T
    for w in [2, 1, 1], [1, 1, 1], [0, 0, 0], *[[1, 0, 0]] * (name == "svd"):
        assert distance(da, product(np.diag(np.float64(w)), da)) <= 1e-3


@pytest.mark.parametrize("n", [3, pytest.param(150, marks=slow)])
@pytest.mark.filterwarnings("error")
def test_error_counts_a_parting(n):
    def values(a):
        (_, s, _), info = jaxqlp.svd(KEY, a, 2, return_info=True)
        return s.sum(), (s, info)

    a = jnp.diag(jnp.maximum(2 - jnp.arange(float(n)) // 2, 0.5))
    s, info = jax.jit(jax.grad(values, has_aux=True))(a)[1]
    moved = abs(wide(s) / 2 - 1).max()
    assert info.converged and 1e-5 < moved <= info.error + 8 * eps("f4") <= 2 * moved
    assert values(a)[1][1].error <= 1e-5


@pytest.mark.parametrize("shape", [(0, 0), (3, 0), (0, 3), (2, 0, 4), (0, 3, 3)], ids=str)
def test_empty_matrices_as_in_numpy(shape):
    a = np.zeros(shape, "c8")

    def assert_alike(found, truth):
        assert [(x.shape, x.dtype) for x in found] == [(x.shape, x.dtype) for x in truth]

    assert_alike(jaxqlp.svd(KEY, a), truth := np.linalg.svd(a, full_matrices=False))
    assert_alike([VALUES["svd"](a), jaxqlp.matrix_function(jnp.sin, a)], [truth.S, a])
    assert_alike(found := jaxqlp.polar(a), [a, a.mT @ a])
    assert not found[1].any()
    if shape[-1] == shape[-2]:
        assert_alike(jaxqlp.eigh(KEY, a), np.linalg.eigh(a))


@slow
def test_gates_on_a_chain_whose_null_vectors_enter_later_splits(x64):
    """Nothing is cut, so the truth is the state vector's. Noise must not grow with each split."""
    x, z, one, bonds = (
        np.array([[0, 1], [1, 0]]),
        np.diag([1, -1]),
        np.eye(2),
        [1, 2, 4, 8, 4, 2, 1],
    )
    hop = np.diag([0, 2, 2, 0])[:, [0, 2, 1, 3]]
    terms = np.array([np.kron(z, z), hop, np.kron(x, one) + np.kron(one, x)])

    def chance(couplings, split):
        h = jnp.tensordot(couplings, terms.astype(couplings.dtype), 1)
        gate = jax.scipy.linalg.expm(jax.lax.complex(0 * h, -h)).reshape(2, 2, 2, 2)

        def layers(state, _):
            for i in 0, 2, 4, 1, 3:
                if not split:
                    state = jnp.einsum(
                        "stuv,auvc->astc", gate, state.reshape(2**i, 2, 2, -1)
                    ).ravel()
                    continue
                pair = jnp.einsum("stuv,aub,bvc->astc", gate, *state[i : i + 2])
                u, s, vh = jaxqlp.svd(KEY, pair.reshape(2 * bonds[i], -1))
                state[i : i + 2] = (
                    u.reshape(bonds[i], 2, -1),
                    scaled(vh.T, s).T.reshape(len(s), 2, -1),
                )
            return state, None

        def joined(chain):
            return functools.reduce(lambda a, b: jnp.tensordot(a, b, 1), chain).ravel()

        chain = [jnp.zeros((bonds[i], 2, bonds[i + 1]), gate.dtype) for i in range(6)]
        chain = [site.at[0, i % 2, 0].set(1) for i, site in enumerate(chain)]
        state = jax.lax.scan(layers, chain if split else joined(chain), length=6)[0]
        return jnp.sum(abs((joined(state) if split else state).reshape(4, 2, -1)[:, 0]) ** 2)

    gradient = jax.jit(jax.grad(chance), static_argnums=1)
    for couplings in np.array([[0.05, 0.05, 0], [0.01, 0, 0.006], [0.1, 0, 0]]):
        off = gradient(np.float32(couplings), True) - wide(gradient(couplings, False)).astype("f4")
        assert abs(off).max() <= 30 * eps("f4") ** 0.5  # √eps from each split
