"""How often each loop and branch of a program really runs, and where it is in the compiled text.

While JAX's control flow is wrapped, each use of it gets a name from the calls that led to it. That
name reaches the compiler's output. In a run on the CPU, callbacks count under the same names.
"""

import collections
import contextlib
import traceback
import zlib
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import lax

import jaxqlp

PACKAGE = jaxqlp.__path__[0]


@contextlib.contextmanager
def named_control_flow(tally: collections.Counter[str] | None = None) -> Iterator[None]:
    """``tally[name]`` counts the entries, and ``tally[f"{name}/{i}"]`` the runs of body i."""

    def tick(name: str) -> None:
        if tally is not None:
            jax.debug.callback(lambda: tally.update([name]))

    def wrapped(original: Callable[..., Any], *bodies: int) -> Callable[..., Any]:
        def call(*args: Any, **options: Any) -> Any:
            frames = traceback.extract_stack()
            places = [(f.name, f.lineno) for f in frames if f.filename.startswith(PACKAGE)]
            name, given = f"site{zlib.crc32(repr(places).encode())}", list(args)

            def counted(i: int, body: Callable[..., Any]) -> Callable[..., Any]:
                return lambda *xs: tick(f"{name}/{i}") or body(*xs)

            for i, place in enumerate(bodies):
                body = given[place]
                one = callable(body)
                given[place] = counted(i, body) if one else [counted(*x) for x in enumerate(body)]
            tick(name)
            with jax.named_scope(name):
                return original(*given, **options)

        return call

    places = {"while_loop": (1,), "fori_loop": (2,), "cond": (2, 1), "switch": (1,)}
    with mock.patch.multiple(lax, **{k: wrapped(getattr(lax, k), *x) for k, x in places.items()}):
        yield
