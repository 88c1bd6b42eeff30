"""scikit-rf's VectorFitting, realized from its public poles and residues."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.model import EPS, Array, Model
from ..core.response import Response
from ..core.sparse import check_dense_size
from ..errors import PassivityError
from ..structures.weights import Samples
from .matrices import from_matrices
from .source import Source

#: When residues make up for a removed proportional term, combinations of them weaker than this
#: are left alone: they would buy little with large entries.
COMPENSATION_RCOND = 1e-9


def _realize(poles: Array, residues: Array, constant: Array) -> Model:
    """One copy of the poles per input. C holds the real and imaginary parts of the residues."""
    ports = len(constant)
    pole, second = np.nonzero(_present(poles))
    check_dense_size(ports * len(pole))
    turn = (poles.imag[pole] * second)[1:]
    A = np.diag(poles.real[pole]) + (np.diag(turn, 1) - np.diag(turn, -1) if len(turn) else 0)
    A, drive = np.kron(np.eye(ports), A), np.where(poles.imag[pole] != 0, 2.0 - 2 * second, 1.0)
    parts = np.stack([residues.real, residues.imag], axis=-1)[:, pole, second]
    model = from_matrices(
        A, np.kron(np.eye(ports), drive[:, None]), parts.reshape(ports, -1), constant
    )
    assert isinstance(model, Model)
    return model


def _present(poles: Array) -> Array:
    """Which of the real and imaginary part of each residue has a state."""
    return np.column_stack([np.ones(len(poles), bool), poles.imag != 0])


def _poles_and_residues(new: Model, old: Model, poles: Array) -> tuple[Array, Array]:
    if np.array_equal(new.A, old.A) and np.array_equal(new.B, old.B):
        parts = np.zeros((new.D.size, len(poles), 2))
        parts[:, _present(poles)] = new.C.reshape(new.D.size, -1)
        return poles.copy(), parts[..., 0] + 1j * parts[..., 1]
    poles, V = np.linalg.eig(new.A)
    residues = ((new.C @ V)[:, None] * np.linalg.solve(V, new.B).T).reshape(new.D.size, -1)
    residues = np.where(poles.imag == 0, residues.real, residues) + 0j
    return poles[poles.imag >= 0] + 0j, residues[:, poles.imag >= 0]


def read_fit(fit: Any) -> Source:
    """It comes back as a new fit that refers to the same network."""
    if any(
        each is None
        for each in (fit.poles, fit.residues, fit.constant_coeff, fit.proportional_coeff)
    ):
        raise PassivityError(
            "the VectorFitting holds no model yet; call vector_fit, auto_fit or read_npz first"
        )
    poles, residues = np.array(fit.poles, complex), np.array(fit.residues, complex)
    ports = round(np.sqrt(len(fit.constant_coeff)))
    if residues.shape != (ports**2, len(poles)) or {
        len(fit.constant_coeff),
        len(fit.proportional_coeff),
    } != {ports**2}:
        raise PassivityError(
            "the shapes of the fit's poles, residues and coefficients do not agree"
        )
    if (np.abs(residues.imag) > 1e-9 * np.abs(residues).max(initial=0.0))[:, poles.imag == 0].any():
        raise PassivityError(
            "a real pole of the fit has a complex residue, and only real models are handled"
        )
    model = _realize(poles, residues, np.reshape(fit.constant_coeff, (ports, ports)))
    proportional = np.reshape(fit.proportional_coeff, (ports, ports))
    if np.iscomplex(proportional).any() or not np.isfinite(proportional).all():
        raise PassivityError("the fit's proportional coefficients must be real and finite")

    def rebuild(new: Model, name: str) -> Any:
        result = copy.deepcopy(fit, {id(fit.network): fit.network})
        result.poles, result.residues = _poles_and_residues(new, model, poles)
        result.constant_coeff = new.D.ravel().copy()
        return result

    network = fit.network
    samples = Samples(2 * np.pi * network.f) if network is not None and len(network.f) else None
    label = getattr(network, "name", None) or "fit"
    return Source(
        model,
        rebuild,
        label,
        True,
        samples,
        proportional.real.astype(float) if proportional.any() else None,
    )


def lossless_part(proportional: Array) -> Array | None:
    """The nearest symmetric positive semidefinite matrix; None if it is one, to rounding."""
    values, vectors = np.linalg.eigh((proportional + proportional.T) / 2)
    nearest = (vectors * np.maximum(values, 0)) @ vectors.T
    nearest = (nearest + nearest.T) / 2
    return (
        None
        if np.abs(nearest - proportional).max() <= 64 * EPS * np.abs(proportional).max()
        else nearest
    )


def with_proportional(source: Source, proportional: Array, compensate: bool) -> Source:
    """The fit with another proportional term. With `compensate`, its residues and constants make
    up for the difference over its own frequencies, as far as they can."""
    model = source.model
    assert isinstance(model, Model) and source.proportional is not None
    if compensate and source.samples is not None:
        resolvent, points = Response(model).resolvent, 1j * source.samples.omega
        basis = np.column_stack(
            [resolvent.columns(points)[:, 0] @ resolvent.V.T, np.ones(len(points))]
        )
        basis = np.vstack([basis.real, basis.imag])
        sizes = np.linalg.norm(basis, axis=0)
        s = (
            np.linalg.lstsq(basis / sizes, np.append(points.real, points.imag), COMPENSATION_RCOND)[
                0
            ]
            / sizes
        )
        lost = source.proportional - proportional
        model = replace(model, C=model.C + np.kron(lost, s[:-1]), D=model.D + lost * s[-1])

    def rebuild(new: Model, name: str) -> Any:
        result = source.rebuild(new, name)
        result.proportional_coeff = proportional.ravel().copy()
        return result

    return replace(source, model=model, rebuild=rebuild, proportional=proportional)
