"""Linux's limit on memory mappings. Each test crowds a process of its own."""

from pathlib import Path

import pytest
from helpers import python

SETTING = Path("/proc/sys/vm/max_map_count")
LIMIT = int(SETTING.read_text()) if SETTING.exists() else 0
pytestmark = [
    pytest.mark.cpu,
    pytest.mark.slow,
    pytest.mark.skipif(not 0 < LIMIT < 2**17, reason="no low limit on memory mappings"),
]
CROWD = """
import mmap, jax, numpy as np, jaxqlp
from jaxqlp._mappings import usage
f = lambda a, k: jaxqlp.qrcp(a, k).R[0, 0]
jitted, a = jax.jit(f, static_argnums=1), jax.numpy.eye(40) * 3
f(a, 1)
def leave(room):
    return [mmap.mmap(-1, 1) for _ in range(usage()[0] - room)]
"""


def test_a_sweep_over_ranks_survives():
    script = """
held = leave(1200)  # room for about five more programs
for k in range(2, 20, 3):
    for value in f(a, k), jitted(a, k + 1), jax.grad(f)(a, k + 2) * a:
        np.testing.assert_allclose(value.sum(), 3, rtol=1e-6)
"""
    assert "raise vm.max_map_count" in python("-c", CROWD + script).stderr


def test_programs_are_kept_while_clearing_would_free_little():
    script = """
held, compiled = leave(3000), []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: compiled.append(event))
f(a, 2), f(a, 3)
assert compiled
compiled.clear()
f(a, 1), f(a, 2), f(a, 3)
assert not compiled
"""
    assert "max_map_count" not in python("-c", CROWD + script).stderr
