"""Random numbers addressed by position, so that any part of a test matrix can be drawn alone.

Entry (i, j) is Threefry-2x32 of the counter (i, j), the hash behind ``jax.random``. That module
cannot draw a part of an array, and its output depends on JAX's settings and version, which a
stored sketch must not. Unrolled, the hash is also one fused loop, 1.5 to 7 times as fast on a CPU.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

Word = Array | np.uint32
GOLDEN = np.uint32(0x9E3779B9)  # its multiples spread evenly over the words


class Use(enum.IntEnum):
    """Independent streams of one key. The numbers are part of the stored formats."""

    COLUMNS = 1
    ROWS = 2
    ERROR = 3
    FILLER = 4
    MIXING = 5
    ESTIMATE = 6
    FRAME = 7


def threefry(seed: Array, x: Word, y: Word) -> tuple[Array, Array]:
    """Threefry-2x32 with 20 rounds (Salmon, Moraes, Dror and Shaw 2011)."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ np.uint32(0x1BD11BDA))
    u, v = keys[0] + x, keys[1] + y
    for group in range(1, 6):
        for bits in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            u = u + v
            v = ((v << bits) | (v >> (32 - bits))) ^ u
        u, v = u + keys[group % 3], v + keys[(group + 1) % 3] + np.uint32(group)
    return u, v


def seed_of(key: Array) -> Array:
    """Two words from a typed key of any implementation, unrelated to what it draws elsewhere."""
    words = jax.random.key_data(key).astype(jnp.uint32).ravel()
    words = jnp.pad(words, (0, len(words) % 2))
    seed = jnp.array([0x6A617871, 0x6C700001], jnp.uint32)
    for i in range(0, len(words), 2):
        seed = jnp.stack(threefry(seed, words[i], words[i + 1]))
    return seed


def bits(seed: Array, use: Use, rows: Array, columns: Array) -> tuple[Array, Array]:
    """Two ``(len(rows), len(columns))`` arrays of random words."""
    shape = (len(rows), len(columns))
    row = jnp.broadcast_to(rows.astype(jnp.uint32)[:, None] + np.uint32(use << 28), shape)
    return _threefry(seed, row, jnp.broadcast_to(columns.astype(jnp.uint32), shape))


_threefry = jax.jit(threefry)  # traced once for each shape


def _uniform(word: Array, dtype: DTypeLike) -> Array:
    """Uniform on (−1, 1), exact in either precision."""
    # XLA stores a quotient whose divisors it does not know. Given a constant, or one divisor for
    # all, it repeats the hash in each kernel that follows, and inside a sum LLVM never finishes it.
    half = (2**22 + (word >> 31 >> 1)).astype(jnp.int32).astype(dtype)
    return ((word >> 9).astype(jnp.int32).astype(dtype) + (0.5 - 2.0**22)) / half


def gaussian(seed: Array, use: Use, rows: Array, columns: Array, dtype: DTypeLike) -> Array:
    """The given part of an endless Gaussian matrix whose entries have unit variance."""
    words = bits(seed, use, rows, columns)
    real, imag = (lax.erf_inv(_uniform(w, jnp.finfo(dtype).dtype)) for w in words)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        return lax.complex(real, imag)
    return real * math.sqrt(2)


def scrambled(x: Any) -> Any:
    """A cheap hash of 32-bit words: the finalizer of MurmurHash3."""
    x = (x ^ (x >> 16)) * np.uint32(0x85EBCA6B)
    x = (x ^ (x >> 13)) * np.uint32(0xC2B2AE35)
    return x ^ (x >> 16)


class NoiseSeed(NamedTuple):
    """Words for `noise`, from a key and two small counts. It adds no kernel to a program."""

    seed: Any  # the data of a key
    number: Any = 0

    def word(self, count: Any) -> Array:
        x = lax.convert_element_type(count * 2**20 + self.number, jnp.uint32)
        for i in range(len(self.seed)):
            x = (x ^ (x >> 15) ^ self.seed[i]) * GOLDEN
        return x ^ (x >> 15)


def data_of(key: Array) -> Array:
    """The seed of a `NoiseSeed`."""
    return jax.random.key_data(key).ravel()


def noise(word: Array, like: Array) -> Array:
    """Uniform on (−1, 1), for directions that are arbitrary. It compiles faster than Threefry."""
    row, column = (lax.broadcasted_iota(jnp.uint32, like.shape, axis) for axis in (0, 1))
    bits = scrambled((row + word) * GOLDEN + column)
    return lax.bitcast_convert_type(bits, jnp.int32).astype(like.dtype) * 2.0**-31
