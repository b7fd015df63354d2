"""The time to compile follows the number of distinct kernels, which is held here for a CPU."""

import functools

import jax
import pytest

import jaxqlp
from bench.accelerators.hlo import distinct_kernels

pytestmark = [pytest.mark.cpu, pytest.mark.slow, pytest.mark.optimized]


def gradient(key, a):
    return jax.grad(lambda a: jaxqlp.rqlp(key, a, 50, power_iters=1).to_dense()[0, 0])(a)


def compiled(call, key):
    return jax.jit(call).lower(key, jax.ShapeDtypeStruct((2000, 2000), "f4")).compile().as_text()


@pytest.mark.parametrize(
    "call, most",
    [
        pytest.param(lambda key, a: jaxqlp.rqlp(key, a, 50), 50, id="rqlp"),
        pytest.param(lambda key, a: jaxqlp.sprqlp(key, a, 50), 65, id="sprqlp"),
        pytest.param(lambda key, a: jaxqlp.sorqlp(key, a, 50), 75, id="sorqlp"),
        (gradient, 90),
    ],
)
def test_kernels_to_compile(key, call, most):
    assert 20 < distinct_kernels(compiled(call, key)) <= most


def test_a_further_leaf_adds_no_loop_and_only_the_kernels_that_move_its_arrays(key):
    def leaves(count):
        each = functools.partial(jaxqlp.rqlp, rank=50)
        return lambda key, a: jaxqlp.map_by_shape(each, [a * i for i in range(count)], key=key)

    few, many = (compiled(leaves(count), key) for count in (4, 12))
    assert many.count(" while(") == few.count(" while(") > 0
    arrays = 5  # a key, a matrix and three factors
    assert distinct_kernels(many) - distinct_kernels(few) <= (12 - 4) * arrays
