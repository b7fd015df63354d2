"""OpenBLAS has one thread while a solver runs, and its own number afterwards."""

import numpy as np
import pytest
import threadpoolctl

import jaxqlp
from jaxqlp import _blas


def threads():
    return sorted(
        x["num_threads"] for x in threadpoolctl.threadpool_info() if "blas" in x["prefix"]
    )


@pytest.mark.skipif(_blas._controls() is None, reason="SciPy does not use OpenBLAS")
def test_threads_are_restored_by_the_last_to_finish(key):
    def inner():
        _blas.with_one_thread(list)
        seen.append(threads())
        raise KeyboardInterrupt

    with threadpoolctl.threadpool_limits(2, "blas"):
        before, seen = threads(), []
        with pytest.raises(KeyboardInterrupt):
            _blas.with_one_thread(inner)
        jaxqlp.svd(key, np.eye(3, dtype="f4"), 1)
        assert seen[0][0] == 1 < before[0] and threads() == before
