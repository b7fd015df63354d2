import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import (
    assert_signs,
    assert_well_formed,
    decaying,
    distance,
    eps,
    error,
    normal,
    product,
    singular_values,
    wide,
)

import jaxqlp
from jaxqlp import Tracker

slow = pytest.mark.slow
N, K = 60, 5


@jax.jit
def tracked(t, blocks, factor=1.0):
    return jax.lax.scan(lambda t, x: (t.scale(factor).add_rows(x), None), t, blocks)[0]


def check(t, a):
    s, vh = t.svd()
    sigma = singular_values(a)
    assert_signs(vh)
    assert (wide(s) <= sigma[:K] * (1 + 64 * eps(s.dtype))).all()
    np.testing.assert_allclose(s, sigma[:K], 0.01)
    rest = a - a @ wide(vh).conj().T @ wide(vh)
    assert np.linalg.norm(rest) < 1.01 * np.linalg.norm(sigma[K:])


@pytest.mark.every_jax(only=["float32-40"])
@pytest.mark.parametrize("rows", [pytest.param(1, marks=slow), 40])
def test_scan_with_and_without_forgetting(rng, key, dtype, rows):
    a, empty = decaying(rng, 400, N, dtype), Tracker.empty(key, N, K, dtype=dtype)
    for factor in (1.0, 0.9):
        weights = np.repeat(factor ** np.arange(400 // rows)[::-1], rows)
        check(tracked(empty, a.reshape(-1, rows, N), factor), a * weights[:, None])


@slow
def test_direction_that_only_adds_up_over_many_rows_is_found(key):
    a = np.zeros((2000, N), "f4")
    a[:40, :40], a[40:, -1] = np.eye(40), 0.1
    s, vh = tracked(Tracker.empty(key, N, K), a[:, None]).svd()
    assert s[0] == pytest.approx(0.1 * 1960**0.5, rel=0.01) and vh[0, -1] > 0.99


@slow
def test_merge_under_vmap_with_sparse_rows_and_a_saved_tracker(rng, key, tmp_path):
    a, empty = decaying(rng, 400, N, "f4"), Tracker.empty(key, N, K)
    stack = jax.vmap(tracked, (None, 0))(empty, a[:320].reshape(2, 4, 40, N))
    upper, lower = (jax.tree.map(lambda x, i=i: x[i], stack) for i in range(2))
    jaxqlp.save(tmp_path / "t", upper)
    check(jaxqlp.load(tmp_path / "t").merge(lower).add_rows(scipy.sparse.csr_array(a[320:])), a)
    with pytest.raises(ValueError, match="vmap"):
        stack.svd()


@slow
def test_long_run_does_not_drift(rng, key):
    a = normal(rng, (200_000, K), "f4") @ normal(rng, (K, N), "f4")
    s, _ = tracked(Tracker.empty(key, N, K), a.reshape(-1, 40, N)).svd()
    np.testing.assert_allclose(s, singular_values(a)[:K], 5000**0.5 * 4 * eps("f4"))


@slow
def test_gradient_of_the_values(rng, key, x64):
    a = normal(rng, (80, 8)) @ normal(rng, (8, N))
    empty = Tracker.empty(key, N, K, dtype=float)
    gradient = jax.grad(lambda a: tracked(empty, a.reshape(2, 40, N)).svd()[0].sum())(a)
    u, _, vh = np.linalg.svd(a)
    assert distance(u[:, :K] @ vh[:K], gradient) < 1e-10


def best_error(a):
    return np.linalg.norm(singular_values(a)[K:]) / np.linalg.norm(wide(a))


@pytest.mark.every_jax(only=["float32-1"])
@pytest.mark.parametrize("rows", [1, *(pytest.param(x, marks=slow) for x in (7, 42))])
def test_the_whole_run_from_inside_compiled_code(rng, key, dtype, rows):
    a, empty = decaying(rng, 420, N, dtype), Tracker.empty(key, N, K, dtype=dtype, capacity=450)
    whole = jax.jit(lambda a, c: tracked(empty, a.reshape(-1, rows, N), c).qlp())
    for factor in 1.0, 0.99:
        f, weights = whole(a, factor), np.repeat(factor ** np.arange(420 // rows)[::-1], rows)
        meant = np.pad(a * weights[:, None], ((0, 30), (0, 0)))
        assert_well_formed(f, dtype)
        assert error(meant, f) <= 1.02 * best_error(meant) and not product(f)[420:].any()


@slow
def test_its_error_is_never_above_that_of_sorqlp(rng):
    """Noise, in which nothing stands out, and a direction that only adds up over many rows."""
    late = np.zeros((420, N), "f4")
    late[:40, :40], late[40:, -1] = np.eye(40), 0.2
    for a in normal(rng, (420, N), "f4"), late, decaying(rng, 420, N, "f4"):
        for key in jax.random.split(jax.random.key(1), 30):
            f = tracked(Tracker.empty(key, N, K, capacity=420), a[:, None]).qlp()
            assert error(a, f) <= error(a, jaxqlp.sorqlp(key, a, K)) + 64 * eps("f4")


@slow
@pytest.mark.parametrize("width", [5, N])
def test_few_rows_and_plain_rows_on_both_sides_of_a_full_buffer(rng, key, width):
    t = empty = Tracker.empty(key, width, K, capacity=130)
    assert_well_formed(empty.qlp(), np.float32)
    low = normal(rng, (130, 3)) @ normal(rng, (3, width))
    for a in (
        low,
        0 * low,
        0 * low + 1,
        low * (np.arange(130) > 70)[:, None],
        low * 1e30,
        low / 1e30,
    ):
        for i, x in enumerate(a := a.astype("f4")):
            t = (t if i else empty).add_rows(x)
            if i in (0, 3, 9, 10, 59, 60, 61, 129):
                assert_well_formed(f := t.qlp(), np.float32)
                assert error(a * (np.arange(130) <= i)[:, None], f) <= 64 * eps("f4")


@slow
def test_merge_puts_the_others_rows_after_its_own(rng, key, tmp_path):
    a, empty = decaying(rng, 420, N, "f4"), Tracker.empty(key, N, K, capacity=420)
    for cut in 0, 3, 200, 420:
        upper = empty.add_rows(scipy.sparse.csr_array(a[:cut]))
        jaxqlp.save(tmp_path / "t", tracked(empty, a[cut:, None]))
        assert error(a, upper.merge(jaxqlp.load(tmp_path / "t")).qlp()) <= 1.02 * best_error(a)
    small = Tracker.empty(key, N, K, capacity=8).add_rows(a[:4])
    grown = tracked(empty.merge(small.merge(small.scale(2))), a[8:, None]).qlp()
    a = np.vstack([a[:4], 2 * a[:4], a[8:]])
    assert error(a, grown) <= 1.02 * best_error(a)


@slow
def test_lanes_with_unlike_counts_give_what_each_gives_alone(rng, key):
    a, empty = decaying(rng, 200, N, "f4"), Tracker.empty(key, N, K, capacity=220)
    each = [empty, empty.add_rows(a[:17])]
    stack = jax.tree.map(lambda *x: jnp.stack(x), *each)
    found = jax.vmap(lambda t: tracked(t, a[:, None]).qlp().to_dense())(stack)
    for t, x in zip(each, found, strict=True):
        assert distance(product(tracked(t, a[:, None]).qlp()), x) <= 1000 * eps("f4")


@slow
def test_too_many_rows_are_an_error_or_nan(key):
    t, ones = Tracker.empty(key, N, K, capacity=40), np.ones((41, N), "f4")
    for call in lambda: t.add_rows(ones), lambda: t.add_rows(ones[1:]).add_rows(ones[0]):
        with pytest.raises(ValueError, match="41 rows, but the capacity is 40"):
            call()
    full = tracked(t, ones[1:, None])
    assert np.isfinite(full.qlp().Q).all()
    for over in tracked(t, ones[:, None]), jax.jit(Tracker.merge)(full, full):
        assert all(np.isnan(x).any() for x in (*over.qlp(), *over.svd()))


@slow
@pytest.mark.parametrize("rows", [1, 40])
@pytest.mark.parametrize("kind", ["f8", "c16"])
def test_derivative_of_the_whole_run_is_the_truncated_svds(rng, key, x64, rows, kind):
    a, da = normal(rng, (160, 8), kind) @ normal(rng, (8, N), kind), normal(rng, (160, N), kind)
    empty = Tracker.empty(key, N, K, dtype=kind, capacity=160)

    def loss(a):
        return jnp.vdot(da, tracked(empty, a.reshape(-1, rows, N)).qlp().to_dense()).real

    def truth(a):
        u, s, vh = np.linalg.svd(a, full_matrices=False)
        return np.vdot(da, u[:, :K] * s[:K] @ vh[:K]).real

    slope = (truth(a + 1e-5 * da) - truth(a - 1e-5 * da)) / 2e-5
    assert np.sum(jax.grad(loss)(a) * da).real == pytest.approx(slope, rel=1e-6)


def test_misuse(key):
    t = Tracker.empty(key, N, K)
    for call, words in [
        (lambda: t.add_rows(np.ones((3, N + 1))), rf"\(b, {N}\)"),
        (lambda: t.add_rows(np.ones((3, N), "c8")), "complex dtype"),
        (lambda: t.merge(Tracker.empty(key, N, K + 1)), "rank 5 and 6"),
        (t.qlp, "Give Tracker.empty a capacity"),
        (lambda: Tracker.empty(key, N, K, capacity=K - 1), "capacity must be at least 5"),
        (lambda: Tracker.empty(key, N, K, capacity=9).merge(t), "both a capacity"),
        (lambda: t.scale(jnp.ones(2)), "scalar"),
        (lambda: Tracker.empty(key, 3, K), "between 1 and"),
    ]:
        with pytest.raises((ValueError, TypeError), match=words):
            call()
