"""Ren and Bai's algorithms, line by line in NumPy."""

import numpy as np
from scipy.linalg import qr


def algorithm_1(a):
    q0, r0, p0 = qr(a, pivoting=True, mode="economic")
    q1, lt, p1 = qr(r0.conj().T, pivoting=True, mode="economic")
    return q0[:, p1], lt.conj().T, q1[np.argsort(p0)]


def lifted(v, b):
    q, l, p = algorithm_1(b)
    return v @ q, l, p


def algorithm_2(a, omega):
    v, _ = qr(a @ omega, mode="economic")
    return lifted(v, v.conj().T @ a)


def algorithm_3(a, omega1, omega2):
    v, _ = qr(a @ omega1, mode="economic")
    return lifted(v, np.linalg.pinv(omega2 @ v) @ (omega2 @ a))


def algorithm_4(a, omega):
    y1 = a @ omega
    v, _ = qr(y1, mode="economic")
    return lifted(v, np.linalg.pinv(y1.conj().T @ v) @ (y1.conj().T @ a))


def cut(f, k):
    q, l, p = f
    return q[:, :k] @ l[:k, :k] @ p[:, :k].conj().T
