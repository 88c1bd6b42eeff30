"""Balanced truncation makes a passive structure non-passive, and a passive load then destabilizes
it. After the repair no passive load can."""

import control as ct
import numpy as np
import scipy.linalg as la

import control_passivity as ctp


def chain(masses: int) -> ct.StateSpace:
    """Force to velocity at the end of a chain of masses, springs and dampers."""
    K = 2 * np.eye(masses) - np.eye(masses, k=1) - np.eye(masses, k=-1)
    A = np.block([[0 * K, np.eye(masses)], [-K, -0.05 * K - 0.02 * np.eye(masses)]])
    B = np.eye(2 * masses)[:, [masses]]
    return ct.ss(A, B, B.T, 0.001, name="chain")


def truncated(sys: ct.StateSpace, order: int) -> ct.StateSpace:
    """Balanced truncation; control.balanced_reduction does the same, but needs slycot."""
    P = la.solve_continuous_lyapunov(sys.A, -sys.B @ sys.B.T)
    Q = la.solve_continuous_lyapunov(sys.A.T, -sys.C.T @ sys.C)
    R, L = la.cholesky(P, lower=True), la.cholesky(Q, lower=True)
    U, values, V = la.svd(L.T @ R)
    left, right = (L @ U / values**0.5).T[:order], (R @ V.T / values**0.5)[:, :order]
    return ct.ss(left @ sys.A @ right, left @ sys.B, sys.C @ right, sys.D, name="reduced")


full = chain(8)
reduced = truncated(full, 7)
safe = reduced.passivate(delta=1e-3)
report = ctp.check_passivity(reduced)
print(report)

# A lossless resonator, tuned to where the reduced model creates energy.
load = ct.tf([0.05, 0], [1, 0, report.frequency**2])
for sys in (full, reduced, safe):
    growth = ct.feedback(sys, load).poles().real.max()
    print(f"{sys.name:18} loop is {'stable' if growth < 0 else 'UNSTABLE'} ({growth:+.2e} / s)")
