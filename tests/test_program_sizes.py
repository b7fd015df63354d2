"""The time to compile follows the number of distinct kernels, which is held here for a CPU."""

import jax
import pytest

import jaxqlp
from bench.accelerators.hlo import distinct_kernels

pytestmark = [pytest.mark.cpu, pytest.mark.slow, pytest.mark.optimized]


def gradient(key, a):
    return jax.grad(lambda a: jaxqlp.rqlp(key, a, 50, power_iters=1).to_dense()[0, 0])(a)


def twelve(key, a):
    leaves = [a * i for i in range(12)]
    return jaxqlp.map_by_shape(lambda key, x: jaxqlp.rqlp(key, x, 50), leaves, key=key)


@pytest.mark.parametrize(
    "call, most",
    [
        pytest.param(lambda key, a: jaxqlp.rqlp(key, a, 50), 50, id="rqlp"),
        pytest.param(lambda key, a: jaxqlp.sprqlp(key, a, 50), 65, id="sprqlp"),
        pytest.param(lambda key, a: jaxqlp.sorqlp(key, a, 50), 75, id="sorqlp"),
        (gradient, 90),
        (twelve, 110),
    ],
)
def test_kernels_to_compile(key, call, most):
    program = jax.jit(call).lower(key, jax.ShapeDtypeStruct((2000, 2000), "f4")).compile()
    assert 20 < distinct_kernels(program.as_text()) <= most
