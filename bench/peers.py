"""The peers, each as a call that returns (U, S, V) cut to rank k, or None if it is missing."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .harness import peer

Call = Callable[[], tuple[Any, ...]] | None


def torch_svd(a: Any, k: int, p: int = 10, **options: int) -> Call:
    if not (torch := peer("torch")):
        return None
    if isinstance(a, np.ndarray):
        tensor = torch.from_numpy(a)
    else:
        with warnings.catch_warnings(action="ignore"):  # that sparse tensors are in beta
            tensor = torch.sparse_csr_tensor(a.indptr, a.indices, a.data, a.shape)
    return lambda: tuple(x[..., :k] for x in torch.svd_lowrank(tensor, k + p, **options))


def sklearn_svd(a: Any, k: int, **options: Any) -> Call:
    if not (extmath := peer("sklearn.utils.extmath")):
        return None

    def run() -> tuple[Any, ...]:
        u, s, vh = extmath.randomized_svd(a, k, random_state=0, **options)
        return u, s, vh.T

    return run


def skerch_svd(a: np.ndarray, k: int, size: int, recovery: str = "singlepass") -> Call:
    if not (skerch := peer("skerch.algorithms")):
        return None
    tensor = peer("torch").from_numpy(a)

    def run() -> tuple[Any, ...]:
        u, s, vh = skerch.ssvd(tensor, "cpu", tensor.dtype, size, recovery_type=recovery)
        return u[:, :k], s[:k], vh[:k].T

    return run
