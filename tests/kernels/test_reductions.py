"""The fused reductions are NumPy's, and do not lose a NaN."""

import numpy as np

from jaxqlp._kernels.arithmetic.reductions import max_of, maxima, running_minimum


def test_maxima_count_nan_as_inf(rng):
    x = rng.random((100, 3), "f4")
    x[0, 0] = x[-1, 1] = np.nan
    expected = [np.inf, np.inf, x[:, 2].max()]
    np.testing.assert_array_equal(max_of(x, 0), expected)
    np.testing.assert_array_equal(maxima(*x.T), expected)


def test_running_minimum(rng):
    x = rng.standard_normal(40, "f4")
    x[30] = np.nan
    np.testing.assert_array_equal(running_minimum(x), np.minimum.accumulate(x))
