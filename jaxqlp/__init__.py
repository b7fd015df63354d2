"""Low-rank factorizations for JAX: pivoted QR and QLP, least squares, truncated SVD and PCA."""

from . import bounds, gallery, plot
from ._algorithms.blocks.tracker import Tracker
from ._algorithms.converged.components import pca
from ._algorithms.converged.truncated import eigh, svd
from ._algorithms.direct.cholesky import pivoted_cholesky
from ._algorithms.direct.least_squares import lstsq, matrix_rank, null_space, pinv
from ._algorithms.direct.polar import polar
from ._algorithms.paper.adaptive import adaptive_qlp
from ._algorithms.paper.deterministic import qlp, qrcp
from ._algorithms.paper.randomized import rqlp, sorqlp, sprqlp
from ._algorithms.paper.sketch import Sketch
from ._files.archive import load, save
from ._kernels.matrices.operators import LinearOperator
from ._results import (
    PCA,
    QLP,
    QRCP,
    AdaptiveInfo,
    Cholesky,
    ConvergenceInfo,
    LeastSquares,
    StreamResult,
)
from ._streams.stream import stream_pca, stream_qlp

__all__ = [
    "PCA",
    "QLP",
    "QRCP",
    "AdaptiveInfo",
    "Cholesky",
    "ConvergenceInfo",
    "LeastSquares",
    "LinearOperator",
    "Sketch",
    "StreamResult",
    "Tracker",
    "adaptive_qlp",
    "bounds",
    "eigh",
    "gallery",
    "load",
    "lstsq",
    "matrix_rank",
    "null_space",
    "pca",
    "pinv",
    "pivoted_cholesky",
    "plot",
    "polar",
    "qlp",
    "qrcp",
    "rqlp",
    "save",
    "sorqlp",
    "sprqlp",
    "stream_pca",
    "stream_qlp",
    "svd",
]
