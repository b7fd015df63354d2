"""`matrix_function`, against formulas that need no decomposition, in double precision."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from helpers import compilations, distance, eps, hard_stack, normal, wide, with_spectrum, x64_mode

import jaxqlp

slow = pytest.mark.slow
PROMISED = {32: (1e-4, 1e-2), 64: (1e-9, 1e-6)}  # of the first derivative, and the second
GAPS = 0, *(10.0**-i for i in (1, 2, 3, 4, 5, 6, 7, 8, 10, 13))


def eye(a):
    return jnp.eye(a.shape[-1], dtype=a.dtype)


def sign_of(a):
    """Newton's iteration."""
    return jax.lax.fori_loop(0, 40, lambda _, x: (x + jnp.linalg.inv(x)) / 2, a)


def root_of(a):
    block = jnp.block([[0 * a, a], [eye(a), 0 * a]])
    return sign_of(block)[: len(a), len(a) :]


def polar_of(a):
    return a @ jnp.linalg.inv(root_of(a.conj().T @ a))


def exp_of(a):
    return functools.reduce(lambda x, i: eye(a) + a @ x / i, range(30, 0, -1), eye(a))


def shrunk(a, t):
    """``max(s − t, 0)``, from the positive part of ``√(aᴴa) − t``."""
    h = root_of(a.conj().T @ a) - t * eye(a)
    return polar_of(a) @ (h + h @ sign_of(h)) / 2


def with_gaps(*spectra):
    """Each repeated value is moved on by each gap in turn."""
    return [np.add(s, gap * np.arange(len(s))) for s in spectra for gap in GAPS]


# f(x, t), its formula in (a, t), and the spectra to try
HERMITIAN = {
    "exp(x) − 1": (
        lambda x, t: jnp.exp(t * x) - 1,
        lambda a, t: exp_of(t * a) - eye(a),
        with_gaps([0, 0, 0, 0], [0, 0, 1, 1], [-2, 1, 1, 1]),
    ),
    "whitening": (
        lambda x, t: (x + t / 1000) ** -0.5,
        lambda a, t: jnp.linalg.inv(root_of(a + t / 1000 * eye(a))),
        with_gaps([1, 1, 1, 1], [0.05, 0.05, 1, 1]),
    ),
    "cone": (
        lambda x, t: jnp.maximum(x - t, 0),
        lambda a, t: (h := a - t * eye(a)) @ (eye(a) + sign_of(h)) / 2,
        with_gaps([0, 0, 2, 2], [-0.3, 1.7, 1.7, 1.7]),
    ),
    "projector": (
        lambda x, t: x > t,
        lambda a, t: (eye(a) + sign_of(a - t * eye(a))) / 2,
        with_gaps([0, 0, 2, 2], [0.45, 0.45, 0.8, 0.8]),
    ),
}
SINGULAR = {
    "ridge": (
        lambda x, t: x / (t + x * x),
        lambda a, t: a @ jnp.linalg.inv(t * eye(a) + a.conj().T @ a),
        with_gaps([0, 0, 0], [0, 0, 1], [1, 1, 1], [0, 1, 1]),
    ),
    "polar": (
        lambda x, t: t + 0 * x,
        lambda a, t: t * polar_of(a),
        with_gaps([1, 1, 1], [1, 1, 3]),
    ),
    "threshold": (lambda x, t: jax.nn.relu(x - t), shrunk, with_gaps([0.2, 0.2, 2], [0.2, 1, 1])),
}


def orders(function):
    """The value and two derivatives along a line in (a, t), each by both modes."""

    def run(a, da, db, weights):
        t = jnp.asarray(0.7, a.real.dtype)

        def slope(a, t):
            return jax.jvp(function, (a, t), (da, t * 0 + 0.3))[1]

        def gradient(a, t):
            return jax.grad(lambda a, t: jnp.sum(function(a, t) * weights).real, (0, 1))(a, t)

        value, (first, second) = function(a, t), jax.jvp(slope, (a, t), (db, -t))
        reverse, product = jax.jvp(gradient, (a, t), (db, -t))
        twice = jax.grad(lambda a: jnp.sum(gradient(a, t)[0] * db).real)(a)
        reverse, product = (jnp.append(x, y.astype(x.dtype)) for x, y in (reverse, product))
        return value, (first, reverse), (second, product, twice)

    return jax.jit(jax.vmap(run))


def check(rng, dtype, f, formula, a, hermitian):
    given = a.astype(dtype), *normal(rng, (3, *a.shape), dtype)
    found = orders(lambda a, t: jaxqlp.matrix_function(lambda x: f(x, t), a, hermitian=hermitian))(
        *given
    )

    def whole(a, t):
        t = t.astype(a.dtype)
        if hermitian:
            return formula((a + a.conj().T) / 2, t)
        return formula(a, t) if len(a) >= a.shape[1] else formula(a.T, t).T

    with x64_mode(True):
        truth = jax.device_get(orders(whole)(*map(wide, given)))
    assert abs(wide(found[0]) - truth[0]).max() <= 256 * eps(dtype) * abs(truth[0]).max()
    for ours, true, promised in zip(
        found[1:], truth[1:], PROMISED[np.finfo(dtype).bits], strict=True
    ):
        for x, y in zip(ours, true, strict=True):
            errors = list(map(distance, y, np.asarray(x)))
            assert max(errors) <= promised and not np.isnan(errors).any(), np.argmax(errors)


def cases(names, quick):
    kinds = dict.fromkeys(names, ("f4", "f8")) | {quick: ("f4", "c16")}
    return [
        pytest.param(name, np.dtype(kind), marks=[slow] * ((name, kind) != (quick, "f4")))
        for name in names
        for kind in kinds[name]
    ]


@pytest.mark.parametrize(("name", "kind"), cases(HERMITIAN, "exp(x) − 1"), ids=str)
def test_two_derivatives_of_a_function_of_eigenvalues(rng, name, kind):
    f, formula, spectra = HERMITIAN[name]
    q = np.linalg.qr(wide(normal(rng, (4, 4), kind)))[0]
    a = np.stack([x * w @ x.conj().T for w in spectra for x in (q, np.eye(4))])
    with x64_mode(np.finfo(kind).bits == 64):
        check(rng, kind, f, formula, a, hermitian=True)


@pytest.mark.every_jax(only=["ridge-(5, 3)-f4"])
@slow
@pytest.mark.parametrize(
    ("name", "shape", "kind"),
    [
        ("ridge", (5, 3), "f4"),
        ("ridge", (3, 5), "c16"),
        ("ridge", (3, 3), "f8"),
        ("polar", (5, 3), "c8"),
        ("threshold", (3, 4), "f8"),
    ],
    ids=str,
)
def test_two_derivatives_of_a_function_of_singular_values(rng, name, shape, kind):
    f, formula, spectra = SINGULAR[name]
    a = [with_spectrum(rng, *shape, s, kind) for s in spectra]
    a += [np.eye(shape[0], 3) * s @ np.eye(3, shape[1]) for s in spectra]
    with x64_mode(np.finfo(kind).bits == 64):
        check(rng, np.dtype(kind), f, formula, np.stack(a), hermitian=False)


@slow
def test_a_large_matrix_with_many_ties(rng):
    f, formula, _ = SINGULAR["ridge"]
    a = with_spectrum(rng, 300, 60, np.r_[np.ones(20), np.linspace(1, 0, 20)])
    check(rng, np.dtype("f4"), f, formula, a[None], hermitian=False)


@pytest.mark.parametrize("size", [1e-25, 1e-6, 1, 1e25])
def test_kink_between_close_values_at_any_scale(size):
    """The divided difference of max(x, 0) at 3 and −1 is 3/4."""
    a = size * jnp.diag(jnp.array([3.0, -1]))
    np.testing.assert_allclose(jax.jit(corner_of_the_cone)(a), [[0, 3 / 8], [3 / 8, 0]], 1e-5)


@jax.grad
def corner_of_the_cone(a):
    return jaxqlp.matrix_function(jax.nn.relu, a, hermitian=True)[0, 1]


def test_stack_of_hard_matrices_keeps_nan_in_its_lane(rng, dtype):
    a = hard_stack(rng, 3, 3, dtype)
    a[-1, 0, 0] = np.nan
    found = np.asarray(jaxqlp.matrix_function(lambda s: s / 2, a))
    assert np.isnan(found[-1]).all()
    assert max(map(distance, a[:-1] / 2, found)) <= 64 * eps(dtype)
    assert np.isnan(jaxqlp.matrix_function(jnp.ones_like, a)[-1]).all()


@slow
def test_complex_values_of_a_real_matrix(rng):
    h = normal(rng, (4, 4), "f4")

    def evolved(t):
        f = lambda w: jnp.exp(-1j * (t * w).astype("c8"))  # noqa: E731
        return jaxqlp.matrix_function(f, h, hermitian=True)

    u, slope = jax.jit(lambda t: jax.jvp(evolved, (t,), (t,)))(1.0)
    truth = scipy.linalg.expm(generator := -0.5j * wide(h + h.T))
    assert distance(truth, u) <= 64 * eps("f4") and distance(generator @ truth, slope) <= 1e-4


@pytest.mark.every_jax
@slow
def test_projections_in_a_loop_leave_the_identity_and_have_its_derivatives(rng):
    def loss(a):
        def project(a, _):
            return jaxqlp.matrix_function(jax.nn.relu, a, hermitian=True), None

        return jnp.sum(jax.lax.scan(project, a, length=20)[0] ** 2) / 2

    e = normal(rng, (5, 5), "f4")
    (value, gradient), (_, product) = jax.jit(
        lambda a: jax.jvp(jax.value_and_grad(loss), (a,), (e,))
    )(jnp.eye(5))
    assert value == pytest.approx(2.5, rel=20 * 16 * eps("f4"))
    assert distance(np.eye(5), gradient) <= 1e-4 and distance((e + e.T) / 2, product) <= 1e-2


@slow
def test_no_derivative_where_f_has_none_and_no_third():
    def trace(t, f=jnp.sqrt):
        return jnp.trace(jaxqlp.matrix_function(f, jnp.diag(jnp.array([t, 1.0])), hermitian=True))

    assert not np.isfinite(jax.grad(trace)(0.0)) and jax.grad(trace)(0.0, jax.nn.relu) == 0
    with pytest.raises(NotImplementedError, match="no third"):
        jax.make_jaxpr(jax.grad(jax.grad(jax.grad(trace))))(1.0)


def test_new_functions_and_parameters_do_not_compile_the_decomposition(rng):
    a = jnp.asarray(hard_stack(rng, 3, 3, "f4"))
    thresholds = jnp.float32(1), jnp.float32(2)
    jaxqlp.matrix_function(lambda s: jnp.minimum(s, thresholds[0]), a)
    with compilations() as seen:
        jaxqlp.matrix_function(lambda s: jnp.minimum(s, thresholds[1]), a)
        assert not seen
        jaxqlp.matrix_function(jnp.tanh, a)
    assert len(seen) == 1


@pytest.mark.parametrize(
    ("f", "options", "words"),
    [
        (np.eye(2), {}, "It comes first"),
        (np.exp, {}, "jax.numpy in place of numpy"),
        (lambda s: s / s.max(), {}, "elementwise"),
        (lambda s: jnp.cumsum(s), {}, "elementwise"),
        (lambda s: s * jnp.arange(2.0), {}, "jax.vmap"),
        (jnp.exp, {"hermitian": True}, "square.*Leave hermitian out"),
    ],
)
def test_bad_arguments(f, options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        jaxqlp.matrix_function(f, np.ones((3, 2), "f4"), **options)
