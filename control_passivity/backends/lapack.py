"""The SciPy back end: general LAPACK eigensolvers, which ignore the Hamiltonian structure."""

from __future__ import annotations

import numpy as np
import scipy.linalg as la

from .protocol import Array, Eigenvalues, Triangular


def extended_pencil(A: Array, B: Array, C: Array, R: Array) -> tuple[Array, Array]:
    """The two matrices of the pencil of `Backend.pencil_eigenvalues`."""
    zero = np.zeros_like(A)
    M = np.block([[A, zero, B], [zero, -A.T, -C.T], [C, B.T, R]])
    return M, np.diag(np.arange(len(M)) < 2 * len(A)).astype(float)


def finite_quotients(alpha: Array, beta: Array) -> Array:
    """The generalized eigenvalues alpha / beta that are finite in working precision."""
    finite = np.abs(beta) > np.finfo(float).eps * np.abs(alpha)
    return alpha[finite] / beta[finite]


def generalized_eigenvalues(M: Array, N: Array) -> Array:
    """Finite eigenvalues of M - s N by QZ."""
    if not len(M):
        return np.zeros(0, complex)
    return finite_quotients(*la.eigvals(M, N, homogeneous_eigvals=True, check_finite=False))


def pack_symmetric(lower: Array, upper: Array) -> Array:
    """SLICOT's n x (n + 1) storage for the two off-diagonal blocks of a Hamiltonian matrix."""
    packed = np.zeros((len(lower), len(lower) + 1), order="F")
    packed[:, :-1] = np.tril(lower)
    packed[:, 1:] += np.triu(upper)
    return packed


class SciPy:
    """Always available. The other back ends inherit what they do not improve on."""

    automatic = False

    def hamiltonian_eigenvalues(self, M: Array) -> Eigenvalues:
        return Eigenvalues(np.linalg.eigvals(M).astype(complex), "scipy")

    def pencil_eigenvalues(self, A: Array, B: Array, C: Array, R: Array) -> Eigenvalues:
        return Eigenvalues(generalized_eigenvalues(*extended_pencil(A, B, C, R)), "scipy")

    def gramian_factor(self, A: Array, B: Array, form: Triangular) -> Array:
        """Hammarling's recursion, which never forms P and so resolves its small eigenvalues."""
        T, rest = form.T, form.B.astype(complex)
        poles = T if T.ndim == 1 else np.diag(T)
        U = np.zeros((len(T), len(T)), complex, order="F")
        for k in reversed(range(len(T))):
            size = np.linalg.norm(rest[k])
            if size < np.sqrt(np.finfo(float).tiny):
                continue
            root = np.sqrt(-2 * poles[k].real)
            U[k, k], row = size / root, rest[k] * (root / size)
            column = rest[:k] @ row.conj()
            if T.ndim == 1:
                U[:k, k] = -column / (poles[:k] + poles[k].conj())
            elif k:
                shifted = T[:k, :k].copy()
                shifted.flat[:: k + 1] += poles[k].conj()
                column += T[:k, k] * U[k, k]
                U[:k, k] = -la.solve_triangular(shifted, column, check_finite=False)
            rest[:k] -= np.outer(U[:k, k], row)
        L = form.V @ U
        return np.hstack([L.real, L.imag])
