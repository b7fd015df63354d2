"""safetensors files, as of model weights."""

import contextlib
import functools
from typing import Any

import numpy as np

from ..arrays import Sliced
from ..entries import Entries, Role, array_entry, refused_entry
from ..system import optional


def is_safetensors(head: bytes) -> bool:
    """It begins with the length of a header, and that header, in JSON."""
    return head[4:9] == b"\0\0\0\0{"


class _Tensor:
    def __init__(self, stored: Any) -> None:
        self.stored, self.shape = stored, tuple(stored.get_shape())

    def __getitem__(self, rows: slice) -> np.ndarray:
        values = self.stored[rows]
        return values.astype(np.float32) if values.dtype.name == "bfloat16" else values


def entries(path: str, stack: contextlib.ExitStack) -> Entries:
    library = optional("safetensors", "safetensors", "reading safetensors")
    file, found = stack.enter_context(library.safe_open(path, framework="numpy")), {}
    for name in file.keys():  # noqa: SIM118
        tensor = _Tensor(file.get_slice(name))
        if len(tensor.shape) < 2:
            continue
        if (kind := tensor.stored.get_dtype()).startswith(("F8", "F6", "F4")):
            remedy = f"{name!r} is quantized ({kind}). Convert it to bfloat16, with its scales."
            found[name] = refused_entry(remedy, Role.MAIN, tensor.shape)
        else:
            found[name] = array_entry(tensor.shape, functools.partial(Sliced, tensor))
    return found
