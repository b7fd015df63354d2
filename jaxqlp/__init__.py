"""Pivoted QR, QLP, and randomized and single-pass QLP for JAX."""

from . import bounds, gallery, plot
from ._algorithms.adaptive import adaptive_qlp
from ._algorithms.components import pca
from ._algorithms.deterministic import qlp, qrcp
from ._algorithms.randomized import rqlp, sorqlp, sprqlp
from ._algorithms.sketch import Sketch
from ._algorithms.truncated import eigh, svd
from ._io.archive import load, save
from ._io.stream import StreamResult, stream_qlp
from ._kernels.operators import LinearOperator
from ._results import PCA, QLP, QRCP, AdaptiveInfo, ConvergenceInfo

__all__ = [
    "PCA",
    "QLP",
    "QRCP",
    "AdaptiveInfo",
    "ConvergenceInfo",
    "LinearOperator",
    "Sketch",
    "StreamResult",
    "adaptive_qlp",
    "bounds",
    "eigh",
    "gallery",
    "load",
    "pca",
    "plot",
    "qlp",
    "qrcp",
    "rqlp",
    "save",
    "sorqlp",
    "sprqlp",
    "stream_qlp",
    "svd",
]
