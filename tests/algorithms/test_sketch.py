import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from helpers import decaying, distance, error, product, x64_mode

import jaxqlp
from jaxqlp import Sketch

slow = pytest.mark.slow
M, N, K = 120, 50, 6


@pytest.fixture
def a(rng):
    return decaying(rng, M, N, np.float32)


@pytest.fixture
def empty(key):
    return Sketch.empty(key, (M, N), K)


@pytest.mark.every_jax(only=["gaussian-float32-2e-05"])
@pytest.mark.parametrize(
    ("kind", "dtype", "near"),
    [
        ("gaussian", "float32", 2e-5),
        pytest.param("sparse", "complex128", 1e-12, marks=slow),
        pytest.param("gaussian", "float64", 1e-12, marks=slow),
    ],
)
def test_any_mix_of_updates_gives_sprqlp(rng, key, kind, dtype, near):
    with x64_mode(dtype != "float32"):
        a, options = decaying(rng, M, N, dtype), {"test_matrix": kind, "row_samples": 41}
        empty = Sketch.empty(key, a.shape, K, dtype=dtype, **options)
        rows = columns = empty
        for start in (80, 0, 40):
            rows = rows.add_rows(start, a[start : start + 40])
        for start in (25, 0):
            columns = columns.add_columns(start, a[:, start : start + 25])
        i, j = np.unravel_index(rng.permutation(a.size), a.shape)
        entries = empty.add_entries(np.tile(i, 2), np.tile(j, 2), np.tile(a[i, j], 2) / 2)
        mixed = (
            rows.scale(0.5)
            .merge(columns)
            .merge(entries.scale(-1))
            .add(scipy.sparse.csr_array(a / 2))
        )
        expected = product(jaxqlp.sprqlp(key, a, K, **options))
        for sketch in (rows, columns, entries, mixed):
            assert distance(expected, product(sketch.qlp())) < near
        assert not np.asarray(empty.qlp().L).any() and empty.error(empty.qlp()) == 0


@slow
def test_carry_of_a_vmapped_scan_and_its_error_estimate(a, key):
    @jax.vmap
    def run(key):
        def step(s, x):
            return s.add_rows(*x), None

        blocks = jnp.arange(0, M, 10), a.reshape(-1, 10, N)
        s = jax.lax.scan(step, Sketch.empty(key, a.shape, K), blocks)[0]
        return (f := s.qlp()), s.error(f)

    stack, estimates = jax.jit(run)(jax.random.split(key, 50))
    ratios = np.asarray(estimates) / [
        error(a, jax.tree.map(lambda x, i=i: x[i], stack)) for i in range(50)
    ]
    assert ratios.min() > 0.7 and ratios.max() < 1.4 and abs(ratios.mean() - 1) < 0.05


def test_update_in_a_loop_does_not_copy_the_state(key):
    def run(s, blocks):
        def step(i, s):
            return s.add_rows(8 * i, blocks[i]).add_entries(i, 3, 1.0)

        return jax.lax.fori_loop(0, 4, step, s)

    s = jax.eval_shape(lambda: Sketch.empty(key, (10**6, N), K))
    program = jax.jit(run, donate_argnums=0).lower(s, jnp.ones((4, 8, N))).compile()
    assert program.memory_analysis().temp_size_in_bytes < 10**6
    assert " copy(" not in "".join(
        line for line in program.as_text().splitlines() if "= f32[1000000" in line
    )


def test_traced_mistakes_give_nan(a, empty):
    other = Sketch.empty(jax.random.key(1), (M, N), K)
    rows = jax.jit(lambda start: empty.add_rows(start, a[:40]))
    entry = jax.jit(lambda i, j: empty.add_entries(i, j, 1.0))
    assert np.isfinite(rows(80).qlp().L).all() and np.isfinite(entry(M - 1, N - 1).qlp().L).all()
    for s in (rows(81), rows(-1), entry(M, 0), entry(0, -1), jax.jit(Sketch.merge)(empty, other)):
        assert all(np.isnan(x).all() for x in s.qlp()) and np.isnan(s.error(empty.qlp()))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda s, a: s.add_rows(81, a[:40]), "between 0 and 80, got 81"),
        (lambda s, a: s.add_rows(-1, a[:40]), "got -1"),
        (lambda s, a: s.add_rows(2**32, a[:40]), "got 4294967296"),
        (lambda s, a: jax.jit(lambda a: s.add_columns(49, a))(a[:, :2]), "got 49"),
        (lambda s, a: s.add_rows(0.5, a[:2]), "integer"),
        (lambda s, a: s.add_rows(0, a[0, :7]), r"\(b, 50\)"),
        (lambda s, a: s.add(a[:3]), "add_rows"),
        (lambda s, a: s.add(a * 1j), "complex dtype"),
        (lambda s, a: s.add_entries([0, 1], [0, 50], 1.0), "columns must be between 0 and 49"),
        (lambda s, a: s.scale(a[0]), "scalar"),
        (lambda s, a: s.merge(Sketch.empty(jax.random.key(1), (M, N), K)), "different keys"),
        (
            lambda s, a: s.merge(Sketch.empty(jax.random.key(0), (M, N), K, row_samples=50)),
            "33 and 50",
        ),
        (lambda s, a: s.error(jaxqlp.QLP(a, a, a)), "shape"),
    ],
)
def test_visible_mistakes_raise(a, empty, call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call(empty, a)


def test_empty_updates_change_nothing(a, empty):
    s = empty.add_rows(M, a[:0]).add_entries([], [], [])
    assert not any(np.asarray(x).any() for x in s._data())
