"""OpenBLAS has one thread while a solver runs, and its own number afterwards."""

import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl

import jaxqlp
from jaxqlp import _blas

pytestmark = pytest.mark.cpu


def threads():
    return sorted(
        x["num_threads"] for x in threadpoolctl.threadpool_info() if "blas" in x["prefix"]
    )


@pytest.mark.skipif(_blas._controls() is None, reason="SciPy does not use OpenBLAS")
def test_threads_are_restored_by_the_last_to_finish():
    def inner():
        _blas.with_one_thread(list, a)
        seen.append(threads())
        raise KeyboardInterrupt

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, seen, a = threads(), [], jnp.zeros(1)
        with pytest.raises(KeyboardInterrupt):
            _blas.with_one_thread(inner, a)
        assert seen[0][0] == 1 < before[0] and threads() == before


@pytest.mark.skipif(_blas._controls() is None, reason="SciPy does not use OpenBLAS")
def test_each_function_has_one_thread_while_it_runs(key, monkeypatch):
    wait, seen, a = jax.block_until_ready, [], np.eye(140, 130, dtype="f4")
    monkeypatch.setattr(jax, "block_until_ready", lambda x: seen.append(threads()[0]) or wait(x))
    with threadpoolctl.threadpool_limits(2, "blas"):
        before = threads()
        jaxqlp.svd(key, a[:60, :50], 1), jaxqlp.matrix_rank(a), jaxqlp.qlp(a)
        jaxqlp.sprqlp(key, a, 90, row_samples=110, ridge=True)
        assert seen == [1] * 5 and threads() == before


@pytest.mark.skipif(_blas._controls() is None, reason="SciPy does not use OpenBLAS")
def test_threads_are_restored_after_an_interrupt_at_any_line():
    def interrupt_at(count):
        lines = itertools.count()

        def trace(frame, event, _):
            # Python looks for a signal as a function begins, and after a call to C.
            is_ours = frame.f_code.co_filename == _blas.__file__
            if is_ours and event in ("call", "c_return") and next(lines) == count:
                raise KeyboardInterrupt

        sys.setprofile(trace)
        try:
            _blas.with_one_thread(list, a)
        except KeyboardInterrupt:
            return True
        finally:
            sys.setprofile(None)
        return False

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, a, count = threads(), jnp.zeros(1), 0
        while interrupt_at(count):
            assert threads() == before and not _blas._users
            count += 1
        assert count >= 6
