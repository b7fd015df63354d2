"""Algorithm 3 with a ridge."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    assert_well_formed,
    distance,
    eps,
    error,
    hard_matrices,
    normal,
    product,
    singular_values,
    with_spectrum,
)

import jaxqlp
from jaxqlp import Sketch, bounds, sprqlp

slow = pytest.mark.slow
M, N, K = 300, 120, 5
I = np.arange(1.0, N + 1)
SPECTRA = {
    "slow": I**-0.5,
    "noisy": np.where(I <= K, 1, 0.3),
    "fast": 0.8**I,
    "step": np.where(I <= 15, 1, 1e-3),
}


def errors(a, **options):
    keys = jax.random.split(jax.random.key(0), 200)
    found = jax.vmap(lambda key: sprqlp(key, a, K, **options).to_dense())(keys)
    return np.linalg.norm(np.asarray(found) - a, axis=(1, 2)) / np.linalg.norm(a)


@slow
@pytest.mark.parametrize("name", SPECTRA)
def test_it_halves_the_excess_on_noise_and_costs_little_elsewhere(rng, name):
    a = with_spectrum(rng, M, N, sigma := SPECTRA[name], "f4")
    plain, ridged = errors(a), errors(a, ridge=True)
    best = np.linalg.norm(sigma[K:]) / np.linalg.norm(sigma)
    assert ridged.mean() <= 1.02 * plain.mean()
    if name in ("slow", "noisy"):
        assert ridged.mean() - best <= (plain.mean() - best) / 2


@pytest.mark.every_jax(only=["float32"])
def test_it_is_exact_at_low_rank_and_sound_on_any_matrix(rng, key, dtype):
    exact = "low rank", "repeated columns", "three rows", "ones", "zero"
    for name, a in hard_matrices(rng, 60, 40, dtype).items():
        assert_well_formed(f := sprqlp(key, a, K, ridge=True), dtype)
        assert error(a, f) <= (64 * eps(dtype) if name in exact else 1.1), name
    assert np.isnan(sprqlp(key, a * np.nan, K, ridge=True).L).any()


@slow
@pytest.mark.parametrize("kind", ["f8", "c16"])
def test_it_is_the_regression_that_cross_validates_best(rng, key, x64, kind):
    """In plain NumPy, with the hat matrix formed."""
    a, l = with_spectrum(rng, M, N, SPECTRA["slow"], kind), 15
    tests = {shape: normal(rng, shape, kind) for shape in ((N, l), (M, 2 * l + 1))}
    w, y2 = np.linalg.qr(tests[N, l])[0], tests[M, 2 * l + 1].T @ a
    c, r = y2 @ w, y2 - y2 @ w @ w.conj().T

    def solver(mu):
        return np.linalg.solve(c.conj().T @ c + mu**2 * np.eye(l), c.conj().T)

    def score(mu):
        left = np.eye(len(c)) - c @ solver(mu)
        return np.linalg.norm(left @ r) / np.trace(left).real

    mu = min(np.linalg.norm(y2) * (l / N) ** 0.5 * 2 ** np.arange(-20, 7, 0.25), key=score)
    f = sprqlp(key, a, l, oversample=0, ridge=True, test_matrix=lambda _, shape, __: tests[shape])
    assert error(a @ w @ (w.conj().T + solver(mu) @ r), f) <= 1000 * eps(kind)


@slow
@pytest.mark.parametrize(
    "shape, rows",
    [((3, 2), None), ((20, 90), None), ((90, 15), None), ((90, 16), 15), ((200_000, 3), None)],
)
def test_where_a_sketch_is_square(rng, key, shape, rows):
    a = with_spectrum(rng, *shape, [2, 1], "f4")
    f = sprqlp(key, a, min(K, shape[1]), row_samples=rows, ridge=True)
    assert error(a, f) <= 1000 * eps("f4")  # A square Gaussian adds its condition number.


@slow
@pytest.mark.parametrize("kind", ["f8", "c16"])
def test_derivatives(rng, key, x64, kind):
    weights, da = (normal(rng, (60, 40), kind) for _ in range(2))
    loss = jax.jit(lambda a: jnp.vdot(weights, sprqlp(key, a, K, ridge=True).to_dense()).real)
    gradient, a = jax.jit(jax.grad(loss)), with_spectrum(rng, 60, 40, 1 / I[:40], kind)
    slope = float(loss(a + 1e-7 * da) - loss(a - 1e-7 * da)) / 2e-7
    assert float(np.sum(gradient(a) * da).real) == pytest.approx(slope, rel=1e-5)
    change = (gradient(a + 1e-7 * da) - gradient(a - 1e-7 * da)) / 2e-7
    assert distance(change, jax.jvp(gradient, (a,), (da,))[1]) <= 1e-5
    x, y = normal(rng, (60, 3), kind), normal(rng, (3, 40), kind)
    kept = da[:, :3] @ y + x @ da[:3]  # It keeps the rank, and so the result stays exact.
    assert float(np.sum(gradient(x @ y) * kept).real) == pytest.approx(
        np.vdot(weights, kept).real, rel=1e-6
    )
    assert np.isfinite(gradient(0 * a)).all()


@slow
def test_gradient_at_low_rank_in_float32_for_many_keys(rng):
    shapes = (60, 3), (3, 40), (60, 40)
    x, y, weights = (normal(rng, shape, "f4") for shape in shapes)

    def loss(x, y, key):
        return jnp.vdot(weights, sprqlp(key, x @ y, K, ridge=True).to_dense())

    keys = jax.random.split(jax.random.key(0), 200)
    found = jax.vmap(jax.grad(loss), (None, None, 0))(x, y, keys)
    assert max(distance(weights @ y.T, each) for each in found) <= 1000 * eps("f4")


@slow
@pytest.mark.parametrize("kind", ["gaussian", "sparse"])
def test_sketches_streams_and_sparse_input_agree(rng, key, kind):
    a, options = (
        with_spectrum(rng, M, N, SPECTRA["slow"], "f4"),
        {"test_matrix": kind, "row_samples": 40},
    )
    wanted = product(sprqlp(key, a, K, ridge=True, **options))
    found = [Sketch.empty(key, a.shape, K, **options).add(a).qlp(ridge=True)]
    found += [sprqlp(key, scipy.sparse.csr_array(a), K, ridge=True, **options)]
    for source in a, np.asfortranarray(a):
        run = {"method": "sprqlp", "ridge": True, "block_rows": 50}
        found.append(jaxqlp.stream_qlp(key, source, K, **run, **options).factors)
    assert all(error(wanted, f) <= 1000 * eps("f4") for f in found)


def test_a_direction_that_the_row_sketch_has_lost_gives_nan(key):
    def blind(key, shape, dtype):
        return jax.random.normal(key, shape, dtype).at[0].multiply(float(shape[0] != 60))

    a = np.eye(60, 40, dtype="f4") * (np.arange(40) < 3)
    for ridge in False, True:
        assert np.isnan(sprqlp(key, a, K, ridge=ridge, test_matrix=blind).L).any()


@slow
def test_the_warning_names_it_and_it_mends_the_result(rng, command):
    np.save("a.npy", normal(rng, (M, N), "f4") / 4 + 1 / 8)
    status, _, said = command("decompose a.npy --rank 5 --method sprqlp")
    assert status == 0 and "ridge=True (--ridge)" in said
    status, out, said = command("decompose a.npy --rank 5 --ridge")
    assert status == 0 and "sprqlp" in out and "no nearer" not in said
    assert "not for rqlp" in command("decompose a.npy --rank 5 --ridge --method rqlp")[2]


@slow
@pytest.mark.parametrize("shape", [(90, 40), (40, 90)])
def test_both_kinds_of_study_agree(rng, key, shape):
    a, options = (
        with_spectrum(rng, *shape, I[:40] ** -0.5, "f4"),
        {"method": "sprqlp", "ridge": True, "trials": 400},
    )
    real = bounds.monte_carlo(key, a, K, **options)
    drawn = bounds.simulate(key, singular_values(a).astype("f4"), shape, K, **options)
    x, y = real.whole_frobenius, drawn.whole_frobenius
    assert abs(x.mean() - y.mean()) <= 5 * np.hypot(x.std(), y.std()) / 400**0.5
    assert all("no ridge" in check.bound.unmet for check in drawn.checks.values())


@pytest.mark.cpu
@pytest.mark.parametrize("rank", [23, 80])
def test_up_to_rank_80_it_calls_nothing_that_wakes_openblas(key, rank):
    a = jax.ShapeDtypeStruct((400, 300), "f4")
    text = jax.jit(lambda a: sprqlp(key, a, rank, ridge=True)).lower(a).as_text()
    assert set(re.findall(r"@lapack_s(\w+)_ffi", text)) == {"potrf", "gesvd"}


@slow
@pytest.mark.parametrize("rank", [22, 23, 80, 81])
def test_on_both_sides_of_the_sizes_with_that_svd(rng, key, rank):
    run = jax.jit(lambda a: sprqlp(key, a, rank, ridge=True))
    for sigma in np.ones(rank), np.geomspace(1, 1e-6, rank), np.ones(1):
        a = with_spectrum(rng, 400, 300, sigma, "f4")
        assert error(a, run(a)) <= 64 * eps("f4")
    assert not np.any(run(0 * a).L) and np.isnan(run(a * np.nan).L).any()


@slow
@pytest.mark.every_jax
def test_one_export_serves_every_platform(key):
    """JAX has no QR iteration for a TPU, and cannot export the CPU's."""

    def loss(a):
        f = Sketch.empty(key, a.shape, 30).add(a).qlp(ridge=True)
        return f.values[0] + sprqlp(key, a, 30, ridge=True).values[0], f

    run, a = jax.jit(jax.grad(loss, has_aux=True)), np.ones((120, 90), "f4")
    run.lower(a)  # This must leave nothing behind that the export would use.
    exported = jax.export.export(run, platforms=["cpu", "cuda", "tpu"])(a)
    assert error(a, exported.call(a)[1]) <= 64 * eps("f4")
