"""The other tools, each called as its own documentation suggests."""

from __future__ import annotations

import contextlib
import copy
import warnings
from typing import Any

import numpy as np
import scipy.linalg as la
from oracle import Array, Matrices


def pole_residue_form(model: Matrices) -> tuple[Array, Array]:
    """The distinct poles with Im >= 0, and a residue matrix for each."""
    A, B, C, _ = model
    values, V = np.linalg.eig(A)
    residues = (C @ V).T[:, :, None] * np.linalg.solve(V, B)[:, None]
    same = np.abs(values[:, None] - values) <= 1e-10 * np.abs(values)
    first = (same.argmax(axis=1) == np.arange(len(values))) & (values.imag >= 0)
    summed = np.tensordot(same[first], residues, 1)
    return values[first] + 0j, np.where(
        (values[first].imag == 0)[:, None, None], summed.real, summed
    ) + 0j


def vector_fit(model: Matrices, f: Array, data: Array) -> Any:
    """A scikit-rf fit with this response, of a network with these data."""
    import skrf

    network = skrf.Network(frequency=skrf.Frequency.from_f(f, unit="hz"), s=data)
    fit = skrf.vectorFitting.VectorFitting(network)
    fit.poles, residues = pole_residue_form(model)
    fit.residues = residues.reshape(len(residues), -1).T.copy()
    fit.constant_coeff, fit.proportional_coeff = model[3].ravel().copy(), np.zeros(model[3].size)
    return fit


def scikit_rf(fit: Any) -> Any:
    """`passivity_enforce` at its defaults, on a copy."""
    fit = copy.deepcopy(fit, {id(fit.network): fit.network})
    with warnings.catch_warnings(), contextlib.suppress(np.linalg.LinAlgError):
        warnings.simplefilter("ignore")
        fit.passivity_enforce()
    return fit


def pyvectorfit(poles: Array, residues: Array, D: Array, f: Array) -> Array | None:
    """The response on f after `enforce_passivity` with equal weights; None if that fails."""
    import pyvectorfit as peer

    with contextlib.suppress(RuntimeError):
        model = peer.PoleResidue(poles, residues, D)
        return np.asarray(
            peer.enforce_passivity(model, f, weights=None, iterations=100).model.response(f)
        )
    return None


def kyp_distance(model: Matrices, kind: str = "positive_real") -> float:
    """The least H2 change of C that makes the model passive, by the KYP inequality in CVXPY."""
    import cvxpy as cp

    A, B, C, D = model
    values, vectors = la.eigh(la.solve_continuous_lyapunov(A, -B @ B.T))
    root = vectors * np.sqrt(np.maximum(values, 0))
    P, new = cp.Variable(A.shape, symmetric=True), cp.Variable(C.shape)
    if kind == "positive_real":
        blocks = [[A.T @ P + P @ A, P @ B - new.T], [B.T @ P - new, -D - D.T]]
    else:
        p, m = D.shape
        blocks = [[A.T @ P + P @ A, P @ B, new.T], [B.T @ P, -np.eye(m), D.T], [new, D, -np.eye(p)]]
    inequality = cp.bmat(blocks)
    objective = cp.Minimize(cp.norm((new - C) @ root, "fro"))
    return float(cp.Problem(objective, [(inequality + inequality.T) / 2 << 0]).solve(cp.CLARABEL))
