"""Pivoted QR, QLP, and randomized and single-pass QLP for JAX."""

from . import gallery
from ._algorithms.deterministic import qlp, qrcp
from ._algorithms.randomized import rqlp, sorqlp, sprqlp
from ._kernels.operators import LinearOperator
from ._results import QLP, QRCP

__all__ = ["QLP", "QRCP", "LinearOperator", "gallery", "qlp", "qrcp", "rqlp", "sorqlp", "sprqlp"]
