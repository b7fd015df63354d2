"""How far a result is from each thing that it promises, in NumPy and double precision.

Each function takes the matrix and the result, and gives a relative error for each promise. That is
the worst over a stack. A promise that either holds or fails has the error 0 or Inf.
"""

from typing import Any

import numpy as np
import scipy.linalg

Errors = dict[str, float]
Matrix = np.ndarray
STALE = 1.01  # A pivot is chosen by updated norms, which may be this far off.
ROUGH = 1.25  # Pivots from a sketch leave at most so many times what LAPACK's do, in the median.


def adjoint(x: Matrix) -> Matrix:
    return x.conj().mT


def holds(condition: Any) -> float:
    return 0.0 if np.all(condition) else np.inf


def distance(found: Matrix, truth: Matrix) -> float:
    if np.shape(found) != np.shape(truth):
        return np.inf
    off, size = (np.linalg.norm(x, axis=(-2, -1)) for x in (found - truth, truth))
    return float(np.max(off / size))


def _each_distance(found: Matrix, truth: Matrix) -> float:
    """Of each value, relative to itself, or to a hundredth of the largest if that is more."""
    floor = abs(truth).max(-1, keepdims=True) / 100
    return float(np.max(abs(found - truth) / np.maximum(abs(truth), floor)))


def _skew(*bases: Matrix) -> float:
    return float(np.max([abs(adjoint(q) @ q - np.eye(q.shape[-1])).max() for q in bases]))


def _signs(v: Matrix) -> float:
    """The largest entry of each column is real and positive."""
    return float(np.max(1 - v.real.max(-2) / abs(v).max(-2)))


def _diagonal(x: Matrix) -> Matrix:
    return np.diagonal(x, axis1=-2, axis2=-1)


def _triangle(r: Matrix) -> float:
    return holds((np.tril(r, -1) == 0).all() and (_diagonal(r) == abs(_diagonal(r))).all())


def _left_over(r: Matrix) -> Matrix:
    """The norm of what each rank leaves, from the triangle of one matrix."""
    return np.sqrt(np.cumsum(np.sum(abs(r[::-1]) ** 2, axis=1)))[::-1]


def _rough_pivots(a: Matrix, r: Matrix) -> float:
    (best, _), size = scipy.linalg.qr(a, mode="r", pivoting=True), len(r)
    return float(np.maximum(np.median(_left_over(r) / _left_over(best[:size])) - ROUGH, 0))


def qrcp(a: Matrix, f: Any, keyed: bool = False) -> Errors:
    lengths = np.sqrt(np.cumsum(abs(f.R[..., ::-1, :]) ** 2, -2))[..., ::-1, :]
    passed_over = lengths.max(-1) - STALE * abs(_diagonal(f.R))
    greedy = float(np.max(np.maximum(passed_over, 0) / abs(f.R[..., :1, 0])))
    return {
        "permutation": holds(np.sort(f.perm) == np.arange(a.shape[-1])),
        "product": distance(f.Q @ f.R, np.take_along_axis(a, f.perm[..., None, :], -1)),
        "orthonormality": _skew(f.Q),
        "triangle": _triangle(f.R),
        "pivots": _rough_pivots(a, f.R) if keyed else greedy,
    }


def qlp(a: Matrix, f: Any, keyed: bool = False) -> Errors:
    values = abs(_diagonal(f.L))
    rises = float(np.max(np.maximum(np.diff(values), 0) / values[..., :1]))
    return {
        "product": distance(f.Q @ f.L @ adjoint(f.P), a),
        "orthonormality": _skew(f.Q, f.P),
        "triangle": _triangle(f.L.mT),
        "order": _rough_pivots(a, f.L.T) if keyed else rises,
        "signs": _signs(f.P),
    }


def _spectral(a: Matrix, u: Matrix, values: Matrix, v: Matrix, truth: Matrix) -> Errors:
    """Orthonormal vectors that give the true leading values are right to second order."""
    truth = truth[..., : values.shape[-1]]
    return {
        "values": _each_distance(values, truth),
        "vectors": distance(adjoint(u) @ a @ v, truth[..., None] * np.eye(truth.shape[-1])),
        "orthonormality": _skew(u, v),
        "signs": _signs(v),
    }


def svd(a: Matrix, result: Any) -> Errors:
    (u, s, vh), info = result
    errors = _spectral(a, u, s, adjoint(vh), np.linalg.svdvals(a))
    return errors | {"converged": holds(info.converged)}


def eigh(a: Matrix, result: Any) -> Errors:
    ((w, v), info), truth = result, np.linalg.eigvalsh(a)
    errors = _spectral(a, v, w, v, np.take_along_axis(truth, np.argsort(-abs(truth)), -1))
    return errors | {"converged": holds(info.converged)}


def pca(a: Matrix, p: Any) -> Errors:
    x, s = a - a.mean(-2, keepdims=True), p.singular_values
    truth = np.linalg.svdvals(x)
    shares = (truth**2 / np.sum(truth**2, -1, keepdims=True))[..., : s.shape[-1]]
    return _spectral(x, p.scores / s[..., None, :], s, adjoint(p.components), truth) | {
        "mean": distance(x + p.mean[..., None, :], a),
        "shares": _each_distance(p.explained_variance_ratio**0.5, shares**0.5),
        "converged": holds(p.converged),
    }


def adaptive(a: Matrix, result: Any) -> Errors:
    (f, info), rank = result, np.linalg.matrix_rank(a, rtol=1e-3)
    return qlp(a, f) | {"rank": holds(info.rank == rank), "converged": holds(info.converged)}


def tracker(a: Matrix, result: Any) -> Errors:
    (s, vh), f = result
    return qlp(a, f) | _spectral(a, f.Q, s, adjoint(vh), np.linalg.svdvals(a))


def cholesky(a: Matrix, f: Any) -> Errors:
    at_pivots = f.F[f.pivots]
    return {
        "product": distance(f.F @ adjoint(f.F), a),
        "pivots": distance(at_pivots, np.tril(at_pivots)),
        "error": float(abs(f.error)),
    }


def right_side(a: Any) -> Matrix:
    return np.cos(np.arange(a.shape[-2]))[:, None].astype(a.dtype)


def lstsq(a: Matrix, f: Any) -> Errors:
    x = np.linalg.pinv(a, 1e-3) @ (b := right_side(a))
    residual = np.linalg.norm(a @ x - b, axis=-2)
    return {
        "solution": distance(f.x, x),
        "residual": float(np.max(abs(f.residual - residual)) / np.linalg.norm(b)),
        "rank": holds(f.rank == np.linalg.matrix_rank(a, rtol=1e-3)),
    }


def pinv(a: Matrix, x: Matrix) -> Errors:
    return {"inverse": distance(x, np.linalg.pinv(a, 1e-3))}


def matrix_rank(a: Matrix, rank: Any) -> Errors:
    return {"rank": holds(rank == np.linalg.matrix_rank(a, rtol=1e-3))}


def null_space(a: Matrix, z: Matrix) -> Errors:
    return {"orthonormality": _skew(z), "product": distance(a - a @ z @ adjoint(z), a)}


def with_values_changed(change: Any, a: Matrix) -> Matrix:
    u, s, vh = np.linalg.svd(a, full_matrices=False)
    return u * change(s)[..., None, :] @ vh


def polar(a: Matrix, f: Any) -> Errors:
    u = with_values_changed(np.ones_like, a)
    return {"rotation": distance(f[0], u), "stretch": distance(f[1], adjoint(u) @ a)}


def tanh(a: Matrix, x: Matrix) -> Errors:
    return {"function": distance(x, with_values_changed(np.tanh, a))}


def mean_error(a: Matrix, errors: Matrix, columns: int) -> Errors:
    """Of trials of Algorithm 2, beside our own. Six standard errors are allowed for chance."""
    tests = np.random.default_rng(0).standard_normal((len(errors), a.shape[1], columns))
    q = np.linalg.qr(a @ tests)[0]
    truth = np.linalg.norm(a - q @ (q.mT @ a), axis=(1, 2))
    chance = 6 * truth.std() * (2 / len(errors)) ** 0.5
    return {"mean": float(np.maximum(abs(errors.mean() - truth.mean()) - chance, 0) / truth.mean())}
