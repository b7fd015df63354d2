"""What every route must give. A promise has matrices, a check, and a view to differentiate."""

import jax
import jax.numpy as jnp
import numpy as np
from helpers import (
    assert_orthonormal,
    assert_signs,
    assert_well_formed,
    distance,
    eps,
    hard_matrices,
    normal,
    singular_values,
    wide,
    with_spectrum,
)

import jaxqlp


def adjoint(x):
    return x.conj().T


class Factorization:
    """It is exact, because the matrices have at most the ``rank`` that is asked for."""

    hermitian = False

    def __init__(self, call, rank=None):
        self.call, self.rank = call, rank

    def matrices(self, rng, shape, dtype):
        """The first is smooth: its rank is the one asked for, and its values are apart."""
        m, n = shape
        k = self.rank or min(shape)
        found = hard_matrices(rng, m, self.rank or n, dtype)
        if self.rank:
            spread = adjoint(np.linalg.qr(wide(normal(rng, (n, k), dtype)))[0])
            found = {name: wide(a) @ spread for name, a in found.items()}
        found = {"smooth": with_spectrum(rng, m, n, np.linspace(3, 1, k), dtype), **found}
        return {name: self.of_its_kind(wide(a)).astype(dtype) for name, a in found.items()}

    def of_its_kind(self, a):
        return a

    def parts(self, f, np=np):
        """``left, middle, right``, of which the matrix is ``left @ middle @ rightᴴ``."""
        if isinstance(f, jaxqlp.QRCP):
            return f.Q, f.R, np.eye(len(f.perm), dtype=f.Q.dtype)[:, f.perm]
        return tuple(f)

    def check(self, a, f):
        left, middle, right = self.parts(f)
        # XLA takes subnormal results as zero.
        flushed = float(np.finfo(a.dtype).tiny) * len(middle) / (abs(wide(a)).max() or np.inf)
        found = wide(left) @ wide(middle) @ adjoint(wide(right))
        assert distance(a, found) <= 64 * eps(a.dtype) + flushed
        self.check_form(f, a.dtype)
        truth = singular_values(wide(a) / (unit := abs(wide(a)).max() or 1))
        if (rank := np.sum(truth > 1e-2 * truth[0])) == np.sum(truth > 4 * eps(a.dtype) * truth[0]):
            assert np.sum(abs(np.diagonal(middle)) / unit > 1e-4 * truth[0]) == rank

    def check_form(self, f, dtype):
        assert_well_formed(f, dtype)
        if isinstance(f, jaxqlp.QRCP):  # Each pivot is the longest column that is left.
            r = abs(wide(f.R)) / (abs(f.R).max() or 1)
            left = np.sqrt(np.cumsum(r[::-1] ** 2, 0)[::-1])
            assert (left <= 1.01 * np.diagonal(r)[:, None] + 64 * eps(dtype) * left[:1]).all()

    def view(self, f):
        left, middle, right = self.parts(f, jnp)
        gram = adjoint(left) @ left
        return left @ middle @ adjoint(right), gram

    def true_view(self, a):
        return a, np.eye(self.rank or min(a.shape))


class Rough(Factorization):
    def check_form(self, f, dtype):
        assert_well_formed(f, dtype, in_order=False)


class Svd(Factorization):
    def parts(self, f, np=np):
        u, s, vh = f
        return u, np.diag(s.astype(u.dtype)), adjoint(vh)

    def check_form(self, f, dtype):
        u, s, vh = f
        assert_orthonormal(u), assert_orthonormal(adjoint(vh)), assert_signs(vh)
        assert (s >= 0).all() and (np.diff(s) <= 0).all()


class Eigh(Factorization):
    """Of matrices that are not negative, with the values of the others."""

    hermitian = True

    def of_its_kind(self, a):
        unit = abs(a).max() or 1
        _, s, vh = np.linalg.svd(a / unit, full_matrices=False)
        square = adjoint(vh) * s @ vh
        return (square + adjoint(square)) / 2 * unit

    def parts(self, f, np=np):
        w, v = f
        return v, np.diag(w.astype(v.dtype)), v

    def check_form(self, f, dtype):
        w, v = f
        assert_orthonormal(v), assert_signs(adjoint(v))
        assert (np.diff(abs(w)) <= 0).all()


class Inverse:
    """The leading ``columns`` of the pseudo-inverse by `lstsq`, or all of them by `pinv`."""

    hermitian = False

    def __init__(self, rank=None, columns=None):
        self.rank, self.columns = rank, columns

    def call(self, a):
        if self.columns is None:
            return jaxqlp.pinv(a), jaxqlp.matrix_rank(a)
        found = jaxqlp.lstsq(a, np.eye(a.shape[-2], self.columns, dtype=a.dtype))
        return found.x, found.rank

    def matrices(self, rng, shape, dtype):
        k, info = min(shape), np.finfo(dtype)
        ranks = {"smooth": self.rank or k, "full": k, "one short": k - 1, "one": 1, "zero": 0}
        found = {
            name: with_spectrum(rng, *shape, np.linspace(3, 1, rank), dtype)
            for name, rank in ranks.items()
        }
        found |= {"ones": np.ones(shape), "identity": np.eye(*shape)}
        for name in "full", "one short":
            found[f"{name}, huge"] = wide(found[name]) * float(info.max) ** 0.75
            found[f"{name}, tiny"] = wide(found[name]) * float(info.tiny) ** 0.75
        return {name: a.astype(dtype) for name, a in found.items()}

    def check(self, a, f):
        x, rank = f
        assert rank == np.linalg.matrix_rank(wide(a), rtol=1e-3) and x.dtype == a.dtype
        # The condition number is at most 3, and the error grows with its square.
        assert distance(self.true_view(wide(a))[0], x) <= 9 * 16 * eps(a.dtype)

    def view(self, f):
        return f[:1]

    def true_view(self, a):
        return (np.linalg.pinv(a, 1e-3)[:, : self.columns],)


class DampedPath(Inverse):
    """The last of several dampings, all too slight to change the solution."""

    def call(self, a):
        size = eps(a.dtype) * jax.lax.stop_gradient(jnp.max(abs(a)))
        damp = jnp.stack([3 * size, 2 * size, size])
        found = jaxqlp.lstsq(a, np.eye(len(a), 1, dtype=a.dtype), damp=damp)
        return found.x[-1], found.rank[-1]


class NullSpace(Inverse):
    def call(self, a):
        return (jaxqlp.null_space(a, a.shape[-1]),)

    def check(self, a, f):
        (basis,), nullity = f, a.shape[1] - np.linalg.matrix_rank(wide(a), rtol=1e-3)
        assert_orthonormal(basis[:, :nullity]) if nullity else None
        assert not basis[:, nullity:].any()
        found = wide(basis) @ adjoint(wide(basis))
        assert abs(found - self.true_view(wide(a))[0]).max() <= 3 * 16 * eps(a.dtype)

    def view(self, f):
        return (f[0] @ adjoint(f[0]),)

    def true_view(self, a):
        return (np.eye(a.shape[1]) - np.linalg.pinv(a, 1e-3) @ a,)
