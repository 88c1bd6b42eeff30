"""A low-rank Gramian factor of a sparse model, and the small model that it spans."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg as la

from ..errors import ConvergenceError, UnstableSystemError
from .model import EPS, Array, Model
from .sparse import SparseModel, factor

#: The iteration ends when its residual has fallen to this part of B.
RESIDUAL = 1e-13
#: A random vector rides along. Each step shrinks its stable modes and no other, so an unstable
#: mode escapes notice only if it began below this, in units of its standard deviation.
PROBE = 1e-6
#: Steps with one shift. A factorization costs as much as dozens of solves.
REPEATS = 4
#: Shifts after which the spectrum counts as too lightly damped for a low-rank method.
SHIFTS = 400
#: Recent residuals on which the next shift is chosen.
MEMORY = 16
#: Entries that the factor may hold (0.6 GiB), and columns that the small model may have.
ENTRIES, COLUMNS = 80_000_000, 6000
#: Directions of the factor weaker than this, relatively, are dropped; the next if that is unstable.
CUTOFFS = (1e-12, 1e-10, 1e-8, 1e-7)
#: A change may use only directions this much stronger than the cutoff. It puts entries of the
#: inverse size on them, and so multiplies the error of the reduction by as much.
HEADROOM = 1e4

_HIGH_RANK = (
    "the sparse path needs a Gramian of low rank, and this model is too lightly damped for that; "
    "reduce it first"
)


class MarginalError(UnstableSystemError):
    """A pole is on the stability boundary, as far as the sparse path can tell."""


def _next_shift(model: SparseModel, recent: Array, residual: Array) -> complex:
    """The Ritz value on the recent residuals whose steps would shrink the residual most."""
    values, vectors = np.linalg.eigh(recent @ recent.T)
    kept = values > 1e-12 * values[-1]
    Q = recent.T @ (vectors[:, kept] / np.sqrt(values[kept]))
    A, E = Q.T @ (model.A @ Q), Q.T @ (model.E @ Q)
    poles, vectors = la.eig(A, E)
    finite = np.isfinite(poles) & (poles != 0)
    if not finite.any():
        return complex(-np.linalg.norm(model.A @ Q) / np.linalg.norm(model.E @ Q) or -1.0)
    poles, vectors = poles[finite], (E @ vectors)[:, finite]
    weights = np.linalg.lstsq(
        vectors / np.linalg.norm(vectors, axis=0), Q.T @ residual, rcond=1e-8
    )[0]
    poles = -np.maximum(np.abs(poles.real), 1e-8 * np.abs(poles)) + 1j * poles.imag
    damping = np.abs((poles - poles[:, None].conj()) / (poles + poles[:, None]))
    damping *= np.where(
        poles.imag != 0, np.abs((poles - poles[:, None]) / (poles + poles[:, None].conj())).T, 1
    ).T
    best = poles[(damping ** (2 * REPEATS) @ (np.abs(weights) ** 2).sum(axis=1)).argmin()]
    return complex(best.real) if abs(best.imag) < 0.3 * abs(best.real) else complex(best)


def _check_probe(model: SparseModel, vectors: Array, original: SparseModel) -> None:
    """Raise if these late solutions for the probe span an eigenvector that is not stable."""
    Q = la.orth(vectors, rcond=1e-8)
    AQ, EQ = model.A @ Q, model.E @ Q
    poles, modes = la.eig(EQ.T @ AQ, EQ.T @ EQ)
    scale = abs(model.A).max() / abs(model.E).max()
    for pole, mode in zip(poles, modes.T, strict=True):
        error = np.linalg.norm(AQ @ mode - pole * (EQ @ mode)) / np.linalg.norm(EQ @ mode)
        on_axis = max(abs(pole.real), error) <= 1e3 * EPS * scale
        if on_axis or error < 1e-6 * pole.real:
            shown = (1 + pole) / (1 - pole) if original.time.dt else pole
            error_type = MarginalError if on_axis else UnstableSystemError
            raise error_type(f"A is not asymptotically stable: it has a pole at {shown:.6g}")


def _sparsified(column: Array) -> tuple[Array | None, Array]:
    """Indices and values of the entries above rounding. In a lossy line, few are."""
    index = np.flatnonzero(np.abs(column) > 1e-3 * EPS * np.abs(column).max())
    return (index, column[index]) if 2 * len(index) < len(column) else (None, column.copy())


def _adi(original: SparseModel) -> list[tuple[Array | None, Array]]:
    """The columns of L with L L' the Gramian, by the alternating-direction implicit iteration."""
    model = original.continuous
    probe = np.random.default_rng(0).standard_normal(model.n)
    W = np.asfortranarray(np.column_stack([model.B, probe]))
    goals = np.append(RESIDUAL * np.linalg.norm(model.B, axis=0), PROBE)
    recent = deque((w / np.linalg.norm(w) for w in W.T if w.any()), maxlen=max(MEMORY, W.shape[1]))
    columns: list[tuple[Array | None, Array]] = []
    for _ in range(SHIFTS):
        sizes = np.linalg.norm(W, axis=0)
        active = np.flatnonzero(sizes > goals)
        if not len(active):
            return columns
        if len(columns) > COLUMNS or sum(len(values) for _, values in columns) > ENTRIES:
            break
        worst = active[(sizes[active] / goals[active]).argmax()]
        shift = _next_shift(model, np.array(recent), W[:, [worst]])
        try:
            lu = factor(model.A + (shift if shift.imag else shift.real) * model.E)
        except RuntimeError:
            lu = factor(model.A + (1 + 1e-6) * (shift if shift.imag else shift.real) * model.E)
        for _ in range(REPEATS):
            V = lu.solve(W[:, active].astype(complex if shift.imag else float))
            gain = np.sqrt(-2 * shift.real)
            if shift.imag:  # the step with the conjugate shift follows from this one
                ratio, gain = shift.real / shift.imag, gain * np.sqrt(2)
                parts = [V.real + ratio * V.imag, np.hypot(ratio, 1) * V.imag]
            else:
                parts = [V]
            W[:, active] += gain**2 * (model.E @ parts[0])
            for part in parts:
                columns += [
                    _sparsified(gain * part[:, k]) for k in np.flatnonzero(active < len(W.T) - 1)
                ]
                newest = part[:, np.searchsorted(active, worst)]
                recent.append(newest / (np.linalg.norm(newest) or 1.0))
        if np.linalg.norm(W[:, -1]) > max(0.5 * sizes[-1], PROBE) and active[-1] == len(W.T) - 1:
            _check_probe(model, np.column_stack([part[:, -1] for part in parts]), original)
        if not np.linalg.norm(W) < 1e100:
            break
    raise ConvergenceError(_HIGH_RANK)


@dataclass(frozen=True, eq=False)
class Reduction:
    """An orthonormal `basis` of the states that the inputs reach, zero outside the `rows`.

    `resolved` is the relative strength down to which a change may use its directions.
    """

    rows: Array
    basis: Array
    model: Model
    resolved: float

    def lifted(self, C: Array, n: int) -> Array:
        """Rows over the small model's states, as rows over all states."""
        full = np.zeros((len(C), n))
        full[:, self.rows] = C @ self.basis.T
        return full


class Reducer:
    """Projects a stable sparse model on the dominant directions of its controllability Gramian."""

    def __init__(self, model: SparseModel) -> None:
        self._model, self._mass = model, factor(model.E)
        first = self._mass.solve(model.B)
        # These keep H exact, not just close, at 0 and in its first two terms at infinity.
        self._exact = [first, self._mass.solve(model.A @ first)]
        try:
            self.interpolate(0.0)
            columns = _adi(model)
        except RuntimeError:  # a singular LU at a point of the boundary
            raise MarginalError(
                "A is not asymptotically stable: it has a pole on the stability boundary"
            ) from None
        self._rows = self._support(columns + [_sparsified(c) for c in np.hstack(self._exact).T])
        if len(self._rows) * len(columns) > ENTRIES:
            raise ConvergenceError(_HIGH_RANK)
        L = np.zeros((len(self._rows), len(columns)), order="F")
        while columns:
            index, values = columns.pop()
            L[
                slice(None) if index is None else np.searchsorted(self._rows, index), len(columns)
            ] = values
        Q, R = (
            la.qr(L, mode="economic", overwrite_a=True, check_finite=False)
            if L.size
            else (L, L[:0])
        )
        U, self._strength, _ = np.linalg.svd(R, full_matrices=False)
        self._directions = Q @ U[:, self._strength > CUTOFFS[0] * self._strength.max(initial=0.0)]

    def _support(self, columns: list[tuple[Array | None, Array]]) -> Array:
        used = np.zeros(self._model.n, bool)
        for index, _ in columns:
            used[slice(None) if index is None else index] = True
        return np.flatnonzero(used)

    def interpolate(self, nu: float) -> None:
        """Make later reductions exact at this frequency."""
        model = self._model
        point = model.time.dc + model.time.points(np.array([nu]))[0]
        if np.isfinite(point):
            point = point if point.imag else point.real
            K = factor(point * model.E - model.A).solve(model.B.astype(type(point)))
            self._exact += [K.real, K.imag] if point.imag else [K]

    def _project(self, basis: Array) -> Model:
        model, rows = self._model, self._rows
        A = np.empty((basis.shape[1],) * 2)
        coupling: Any = model.A[:, rows]
        diagonal = model.E.nnz == model.n and model.E.diagonal().all()
        for start in range(0, len(A), 32):
            part = basis[:, start : start + 32]
            image = (
                coupling[rows] @ part / model.E.diagonal()[rows, None]
                if diagonal
                else self._mass.solve(coupling @ part)[rows]
            )
            A[:, start : start + 32] = basis.T @ image
        return Model(
            A, basis.T @ self._exact[0][rows], model.C[:, rows] @ basis, model.D, model.time
        )

    def reduced(self) -> Reduction:
        """The small model, whose response is that of the large one to about the cutoff."""
        exact = np.hstack(self._exact)[self._rows]
        sizes = np.linalg.norm(exact, axis=0)
        exact = (
            la.orth(exact[:, sizes > 0] / sizes[sizes > 0], rcond=1e-13)
            if sizes.any()
            else exact[:, :0]
        )
        for cutoff in CUTOFFS:
            directions = self._directions[
                :, : np.count_nonzero(self._strength > cutoff * self._strength.max(initial=0.0))
            ]
            # The exact vectors replace those directions that they nearly are.
            overlap = exact.T @ directions
            _, cosines, rotation = np.linalg.svd(overlap)
            rest = directions @ rotation[np.count_nonzero(cosines > 0.9) :].T
            rest -= exact @ (exact.T @ rest)
            basis = np.hstack([exact, np.linalg.qr(rest)[0]])
            small = self._project(basis)
            poles = np.linalg.eigvals(small.A)
            if ((np.abs(poles) < 1) if small.time.dt else (poles.real < 0)).all():
                return Reduction(self._rows, basis, small, HEADROOM * cutoff)
        raise ConvergenceError(
            "the sparse path found no stable projection of this model; reduce it first"
        )
