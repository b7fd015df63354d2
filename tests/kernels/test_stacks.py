"""The kernel for stacks of small matrices, against LAPACK and the kernel for one."""

import functools
import re

import jax
import numpy as np
import pytest
import scipy.linalg
from helpers import assert_well_formed, distance, eps, error, normal, product, with_spectrum

import jaxqlp

slow = pytest.mark.slow


def lanes_of(f):
    f = jax.tree.map(np.asarray, f)
    return [jax.tree.map(lambda x, i=i: x[i], f) for i in range(len(f[0]))]


@pytest.mark.every_jax(only=["float32-shape1"])
@pytest.mark.parametrize("shape", [(3, 3), (11, 13), pytest.param((45, 1), marks=slow)])
def test_stack_matches_lapack(rng, dtype, shape):
    count = 1100 if shape == (3, 3) else 300  # the last chunk overlaps the one before
    graded = np.logspace(0, -20, shape[1])[rng.permutation(shape[1])]
    a = normal(rng, (count, *shape), dtype)
    a[1::2] *= graded.astype(a.real.dtype)
    for x, f in zip(a, lanes_of(jaxqlp.qrcp(a)), strict=True):
        assert_well_formed(f, dtype)
        assert error(x, f) < 16 * eps(dtype)
        # Each pivot is the longest column that is left, up to the rounding of the columns.
        left = np.sqrt(np.cumsum(abs(f.R[::-1].astype(complex)) ** 2, 0)[::-1])
        assert (left <= np.diagonal(f.R).real[:, None] * (1 + 64 * eps(dtype))).all()
        if eps(dtype) < 1e-10:
            np.testing.assert_array_equal(f.perm, scipy.linalg.qr(x, pivoting=True)[2])


@slow
@pytest.mark.parametrize("function", [jaxqlp.qrcp, jaxqlp.qlp])
@pytest.mark.parametrize("rank", [None, 3])
def test_rank_and_rtol_as_for_one_matrix(rng, x64, function, rank):
    a = np.stack(
        [with_spectrum(rng, 26, 21, t ** np.arange(21), complex) for t in (0.9, 0.5, 0.01)]
    )
    for rtol in 0.02, 2.0:
        for x, f in zip(a, lanes_of(function(a, rank, rtol=rtol)), strict=True):
            one = function(x, rank, rtol=rtol)
            assert_well_formed(f, a.dtype)
            assert distance(one[1], f[1]) < 1e-12 and distance(product(one), product(f)) < 1e-12


@pytest.mark.every_jax
def test_any_vmap_takes_the_kernel(rng):
    a, rtol = normal(rng, (3, 5, 4, 2), "f4"), np.array([0, 0.9, 2], "f4")
    function = jax.vmap(jax.vmap(lambda a, t: jaxqlp.qrcp(a, rtol=t), (2, None)))
    assert "dot_general" not in jax.jit(function).lower(a, rtol).as_text()
    f = function(a, rtol)
    assert distance(np.moveaxis(a[0], 2, 0), [product(x) for x in lanes_of(lanes_of(f)[0])]) < 1e-6
    assert f.numerical_rank(0)[::2].tolist() == [[4, 4], [0, 0]]
    assert jaxqlp.qlp(a[:0]).Q.shape == (0, 5, 4, 2)


@slow
@pytest.mark.parametrize("shape", [(3, 3), (32, 32), (300, 80)])
def test_memory_does_not_grow_with_the_count(shape):
    def buffers(function, count):
        a = jax.ShapeDtypeStruct((count, *shape), "f4")
        return jax.jit(function).lower(a).compile().memory_analysis().temp_size_in_bytes

    for function in jaxqlp.qlp, functools.partial(jaxqlp.lstsq, b=np.ones((shape[0], 1), "f4")):
        assert buffers(function, 200_001) < 1.1 * buffers(function, 20_001)


@slow
@pytest.mark.parametrize(
    "shapes",
    [
        lambda count: ((count,), (2, count), ()),
        lambda count: ((count, 1), (count, 3), ()),
        lambda count: ((count,), (count,), (2,)),
        lambda count: ((20, 1), (20, count), ()),
        lambda count: ((), (count,), ()),
    ],
)
def test_broadcasting_is_right_and_takes_no_more_memory(rng, shapes):
    def solve(a, b, rtol):
        each = lambda t: jaxqlp.lstsq(a, b, rtol=t).x  # noqa: E731
        return jax.vmap(each)(rtol) if rtol.ndim else each(rtol)

    def types(count):
        ends = (30, 10), (30, 1), ()
        return [jax.ShapeDtypeStruct(x + y, "f4") for x, y in zip(shapes(count), ends, strict=True)]

    few, many = (jax.jit(solve).lower(*types(count)).compile() for count in (8000, 200_000))
    assert many.memory_analysis().temp_size_in_bytes < 20e6
    a, b, rtol = (normal(rng, x.shape, "f4") for x in types(8000))
    found = few(a, b, 1e-5 * abs(rtol))
    assert distance(np.broadcast_to(np.linalg.pinv(a) @ b, found.shape), found) < 1e-5


@pytest.mark.every_jax
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_accelerators_get_fixed_counts(platform):
    def run(a):
        return jaxqlp.qrcp(a, rtol=0.1), jaxqlp.qlp(a), jaxqlp.lstsq(a, a[..., :1])

    a = jax.ShapeDtypeStruct((5000, 30, 10), "f4")
    text = jax.export.export(jax.jit(run), platforms=[platform])(a).mlir_module()
    assert "custom_call" not in text and "stablehlo.case" not in text
    conditions = [x.split("} do {")[0] for x in text.split("cond {")[1:]]
    counter = r"\s*%\w+ = stablehlo.compare +LT, %iterArg\w*, %c\w*,.*\s*stablehlo.return.*\s*"
    assert conditions and all(re.fullmatch(counter, x) for x in conditions)
