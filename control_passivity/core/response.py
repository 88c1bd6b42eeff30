"""The frequency response of a model, fast or with a bound on its rounding error."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.sparse import csr_matrix

from .kinds import Kind
from .model import EPS, Array, Factors, Model
from .resolvent import Resolvent

#: An excess counts as zero if this relative change of every matrix entry could explain it:
#: a few dozen roundings, as a lossless model collects while it is assembled and evaluated.
ROUNDING = 32 * EPS
#: Complex numbers per batch of frequencies, which bounds the memory of an evaluation.
BATCH = 2_000_000
#: Complex numbers up to which the samples on a grid are kept from one model to the next.
KEPT = 16 * BATCH


def in_batches(nu: Array, cost: int) -> list[Array]:
    """At least one slice of `nu`, each small enough at `cost` complex numbers per entry."""
    step = max(BATCH // max(cost, 1), 1)
    return [nu[start : start + step] for start in range(0, max(len(nu), 1), step)]


class Response:
    """H(i nu) of one model. Models that differ only in C and D can share their `resolvent`."""

    def __init__(self, model: Model, resolvent: Resolvent | None = None) -> None:
        self.model = model
        self.resolvent = Resolvent(model) if resolvent is None else resolvent
        C, V = self.resolvent.fold(model.C), self.resolvent.V
        self._CV = (C @ V.view(float)).view(complex)
        self._excess: dict[str, Array] = {}

    @cached_property
    def _residues(self) -> Array:
        """One row per pole, one column per entry of H."""
        residues = self._CV.T[:, :, None] * self.resolvent.WB[:, None, :]
        return residues.reshape(len(residues), self.model.D.size)

    def __call__(self, nu: Array) -> Array:
        """H at each frequency, indexed [frequency, output, input]."""
        points, cost = self.model.time.points(nu), self.resolvent.sample_size
        if len(nu) * cost <= BATCH:
            return self.at(points)
        return np.concatenate([self.at(part) for part in in_batches(points, cost)])

    def at(self, points: Array) -> Array:
        """H at complex points s or z, less `TimeBase.dc`."""
        return self.evaluate(self.resolvent.sampled(points))

    def evaluate(self, samples: Array) -> Array:
        """H from `Resolvent.sampled`."""
        if self.resolvent.schur is None:
            H = samples @ self._residues
        else:
            count, inputs, n = samples.shape
            H = (
                (samples.reshape(-1, n) @ self._CV.T)
                .reshape(count, inputs, len(self._CV))
                .swapaxes(1, 2)
            )
        H = H.reshape(len(samples), *self.model.D.shape)
        H += self.model.D
        return np.asarray(H)

    @cached_property
    def on_grid(self) -> Array:
        """H on the grid of its poles."""
        resolvent = self.resolvent
        if len(resolvent.grid) * resolvent.sample_size > KEPT:
            return self(resolvent.grid)
        return self.evaluate(resolvent.on_grid)

    def excess_on_grid(self, kind: Kind) -> Array:
        """The excess of `on_grid`."""
        if kind.name not in self._excess:
            self._excess[kind.name] = kind.excess(self.on_grid)
        return self._excess[kind.name]

    @cached_property
    def gain(self) -> float:
        """The largest entry of H on the grid: a scale for its values."""
        return float(np.abs(self.on_grid).max()) or 1.0

    def is_reciprocal(self, rtol: float) -> bool:
        """Whether H is symmetric, relative to its `gain`."""
        H = self.on_grid
        return H.shape[1] == H.shape[2] and np.abs(H - H.swapaxes(1, 2)).max() <= rtol * self.gain

    def noise(self, nu: Array) -> Array:
        """An estimate of the rounding error in ``self(nu)``."""
        resolvent, points = self.resolvent, self.model.time.points(nu)
        closeness = 1 / np.abs(points[:, None] - resolvent.poles)
        if resolvent.schur is None:
            states = closeness * resolvent.drive
        else:
            states = np.linalg.norm(resolvent.columns(points), axis=1)
        outputs, D = np.sqrt((np.abs(self._CV) ** 2).sum(axis=0)), self.model.D.ravel()
        return np.asarray(
            4 * ((states * (EPS + closeness * resolvent.drift)) @ outputs + EPS * (D @ D) ** 0.5)
        )

    def factors(self, nu: Array, u: Array, v: Array, costate: bool = True) -> Factors:
        """The gradient of ``Re(u[j]* H(i nu[j]) v[j])``; of its C and D part without `costate`."""
        points, output = self.model.time.points(nu), u.conj()
        left = self.resolvent.solve(points, output @ self.model.C, True) if costate else None
        return self.model.from_explicit(Factors(left, output, self.resolvent.states(points, v), v))

    def accurate(self, nu: Array, kind: Kind) -> tuple[Array, Array]:
        """H refined against the model's own matrices, and the excess that rounding can explain."""
        parts = [self._refined(part, kind) for part in in_batches(nu, self.model.B.size)]
        return np.concatenate([H for H, _ in parts]), np.concatenate([t for _, t in parts])

    def _refined(self, nu: Array, kind: Kind) -> tuple[Array, Array]:
        model, resolvent = self.model.explicit, self.resolvent
        A = model.A - model.time.dc * np.eye(model.n)
        A = csr_matrix(A) if model.n > 100 and resolvent.pattern.blocks.any() else A
        points = np.repeat(model.time.points(nu), model.m)
        s = np.where(np.isfinite(points), points, 0)[:, None]
        B = np.tile(model.B.T, (len(nu), 1))
        K = resolvent.solve(points, B)
        for _ in range(2):
            K += resolvent.solve(points, B - s * K + (A @ K.T).T)
        K = K.reshape(len(nu), model.m, model.n)
        H = (K @ model.C.T).swapaxes(1, 2) + model.D

        _, us, vs = kind.directions(H)
        u, v = np.abs(us[:, 0]), np.abs(vs[:, 0])
        y = np.abs(resolvent.solve(points[:: model.m], us[:, 0].conj() @ model.C, True))
        x = np.einsum("jin,ji->jn", np.abs(K), v)
        drive = (abs(A) @ x.T).T + np.abs(s[:: model.m]) * x + v @ np.abs(model.B.T)
        drive += model.time.dc * x / 8
        output = x @ np.abs(model.C.T) + v @ np.abs(model.D.T)
        size = (y * drive).sum(axis=1) + (u * output).sum(axis=1)
        return H, ROUNDING * (size + np.abs(H).max(axis=(1, 2), initial=0.0))
