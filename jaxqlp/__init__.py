"""Low-rank factorizations for JAX: pivoted QR and QLP, least squares, truncated SVD and PCA."""

import importlib
from typing import TYPE_CHECKING, Any

from . import bounds, gallery
from ._algorithms.blocks.tracker import Tracker
from ._algorithms.converged.components import pca
from ._algorithms.converged.truncated import eigh, svd
from ._algorithms.direct.cholesky import pivoted_cholesky
from ._algorithms.direct.least_squares import lstsq, matrix_rank, null_space, pinv
from ._algorithms.direct.matrix_function import matrix_function
from ._algorithms.direct.polar import polar
from ._algorithms.paper.adaptive import adaptive_qlp
from ._algorithms.paper.deterministic import qlp, qrcp
from ._algorithms.paper.randomized import rqlp, sorqlp, sprqlp
from ._algorithms.paper.sketch import Sketch
from ._algorithms.trees import map_by_shape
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

if TYPE_CHECKING:
    from . import plot
    from ._files.archive import load, save
    from ._streams.stream import stream_pca, stream_qlp

# These bring in the file readers, so each is imported at its first use.
_LATER = dict.fromkeys(("load", "save"), "._files.archive") | {"plot": ".plot"}
_LATER |= dict.fromkeys(("stream_pca", "stream_qlp"), "._streams.stream")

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
    "map_by_shape",
    "matrix_function",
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


def __getattr__(name: str) -> Any:
    if name not in _LATER:
        raise AttributeError(f"module 'jaxqlp' has no attribute {name!r}")
    module = importlib.import_module(_LATER[name], __name__)
    return module if name == "plot" else getattr(module, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LATER})
