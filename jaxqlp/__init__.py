"""Low-rank factorizations for JAX: truncated SVD and PCA, pivoted QR, and QLP in one pass."""

from . import bounds, gallery, plot
from ._algorithms.blocks.tracker import Tracker
from ._algorithms.converged.components import pca
from ._algorithms.converged.truncated import eigh, svd
from ._algorithms.direct.cholesky import pivoted_cholesky
from ._algorithms.paper.adaptive import adaptive_qlp
from ._algorithms.paper.deterministic import qlp, qrcp
from ._algorithms.paper.randomized import rqlp, sorqlp, sprqlp
from ._algorithms.paper.sketch import Sketch
from ._files.archive import load, save
from ._kernels.basic.operators import LinearOperator
from ._results import PCA, QLP, QRCP, AdaptiveInfo, Cholesky, ConvergenceInfo, StreamResult
from ._streams.stream import stream_pca, stream_qlp

__all__ = [
    "PCA",
    "QLP",
    "QRCP",
    "AdaptiveInfo",
    "Cholesky",
    "ConvergenceInfo",
    "LinearOperator",
    "Sketch",
    "StreamResult",
    "Tracker",
    "adaptive_qlp",
    "bounds",
    "eigh",
    "gallery",
    "load",
    "pca",
    "pivoted_cholesky",
    "plot",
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
