"""The result types. Every method also works on a stack of factorizations."""

import jax.export

from .accuracy import AdaptiveInfo, ConvergenceInfo, StreamResult, with_accuracy
from .cholesky import Cholesky
from .factors import QLP, QRCP, LeastSquares
from .pca import PCA, Mean, with_exact_mean

for _type in (QRCP, QLP, AdaptiveInfo, ConvergenceInfo, PCA, Cholesky, LeastSquares):
    jax.export.register_namedtuple_serialization(_type, serialized_name=f"jaxqlp.{_type.__name__}")
