"""Error bounds for the randomized QLPs, and Monte Carlo studies that put them to the test.

A bound is for the whole factorization of ``l = rank + oversample`` columns, before it is cut to
``rank``, of a real matrix with Gaussian test matrices, in exact arithmetic.
"""

from ._curve import error_curve
from ._errors import frobenius_error, spectral_error
from ._estimates import ErrorEstimate, estimate_error, predicted_error
from ._l_values import OrderBound, first_l_value, leading_l_values, trailing_l_values
from ._monte_carlo import monte_carlo
from ._paper import Constants, constants, singular_values_lower, singular_values_upper
from ._problem import Bound
from ._sharp import SketchSizes, expected_error, sketch_sizes
from ._simulation import simulate
from ._study import Check, Study, check_bound

__all__ = [
    "Bound",
    "Check",
    "Constants",
    "ErrorEstimate",
    "OrderBound",
    "SketchSizes",
    "Study",
    "check_bound",
    "constants",
    "error_curve",
    "estimate_error",
    "expected_error",
    "first_l_value",
    "frobenius_error",
    "leading_l_values",
    "monte_carlo",
    "predicted_error",
    "simulate",
    "singular_values_lower",
    "singular_values_upper",
    "sketch_sizes",
    "spectral_error",
    "trailing_l_values",
]
