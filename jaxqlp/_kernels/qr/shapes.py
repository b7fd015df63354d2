"""The shapes at which one way to factor a matrix overtakes another."""

from jax import Array

from ..arithmetic.chunks import device_groups


def is_tall(m: int, n: int) -> bool:
    """Whether a matrix is better reduced to a square first. Its pivots and values stay the same."""
    return m >= 4 * n and m > 256


def suits_blocked_qr(a: Array) -> bool:
    """Whether the platform's QR may take ``a``, or Cholesky QR must reduce it first.

    That leaves sharded rows in place. On very long columns it is also faster, and does not drift.
    """
    return not is_tall(*a.shape) or len(a) <= 2**15 and device_groups(a) == 1


def reduces_by_blocked_qr(a: Array) -> bool:
    """Whether, where Q is wanted too, the platform's QR is the faster of the two."""
    return a.shape[1] >= 512 and suits_blocked_qr(a)


def suits_gram_pivots(a: Array) -> bool:
    """Its loop does not shrink its window, so on a large square Householder's is the faster."""
    m, n = a.shape
    return 96 <= n <= m and m * n > 2**14 and (n <= 1400 or m >= 2 * n) and suits_blocked_qr(a)
