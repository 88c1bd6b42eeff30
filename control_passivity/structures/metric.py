"""Coordinates in which a weighted norm of a row of [C, D] is the Euclidean norm."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..backends.protocol import Backend
from ..core.model import Array
from ..core.resolvent import Resolvent
from ..core.response import in_batches
from ..core.scaling import largest_by_group
from ..errors import PassivityError
from .weights import Quadrature

#: Directions of the Gramian factor weaker than this, relatively, are left alone: using them
#: takes entries in C so large that rounding would cost half of the digits of H.
RESOLVED = 1e-8
#: Down to this ratio of its eigenvalues, the Gramian itself has them to eight digits.
WELL_CONDITIONED = 1e-8
#: The relative size of an entry that is only the rounding of a change of coordinates.
UNDRIVEN = 1e-14
#: A weighted norm charges every change at least this fraction, in squares, of what it charges
#: the dearest change of the same full-band size. That bounds what happens outside the band.
FLOOR = 1e-12


class Metric(NamedTuple):
    """A row z of Z changes a row of [C, D] by ``z F'``, and ``row L`` gives z back.

    `units` are the natural sizes of the signals that the entries of the row multiply. The part of
    the norm that is only the `FLOOR` is the norm of ``z floor``.
    """

    F: Array
    L: Array
    units: Array
    floor: Array | None = None

    def restricted(self, entries: Array) -> Metric:
        """The same norm on the rows that are zero outside `entries`."""
        inner = _whitened(self.L[entries], self.units[entries])
        F, L = np.zeros((2, len(self.F), inner.F.shape[1]))
        F[entries], L[entries] = inner.F, inner.L
        return Metric(F, L, self.units, None if self.floor is None else F.T @ self.L @ self.floor)

    def rotated(self, basis: Array) -> Metric:
        """The same norm on the span of orthonormal combinations of the columns."""
        floor = None if self.floor is None else basis.T @ self.floor
        return Metric(self.F @ basis, self.L @ basis, self.units, floor)

    def unseen(self, z: Array) -> float:
        """The part of the norm of these rows of Z that the weight itself does not see."""
        if self.floor is None or not z.size:
            return 0.0
        part = (z.reshape(-1, len(self.floor)) @ self.floor).ravel()
        return float(part @ part) ** 0.5


def _whitened(L: Array, units: Array, resolved: float = RESOLVED) -> Metric:
    """The metric of the norm ``norm(row L)``, on the directions that rounding resolves."""
    if not L.size:
        return Metric(L[:, :0], L[:, :0], units)
    L = L / units[:, None]
    squares, U = np.linalg.eigh(L @ L.T)
    strength = np.sqrt(np.abs(squares))
    if squares[0] <= WELL_CONDITIONED * squares[-1]:
        U, strength, _ = np.linalg.svd(
            np.transpose(np.linalg.qr(L.T, mode="r")), full_matrices=False
        )
    kept = strength > resolved * strength.max()
    U, strength = U[:, kept], strength[kept]
    return Metric(U / strength / units[:, None], U * strength * units[:, None], units)


def feedthrough_floor(resolvent: Resolvent) -> float:
    """A price of D in the Frobenius norm that is small, but within reach of that of C.

    With poles in the GHz, the norm prices a change of C ten decades above a change of D with the
    same effect, and cuts that need both lose all their digits.
    """
    states = resolvent.columns(resolvent.time.points(np.array([resolvent.top])))[0] @ resolvent.V.T
    return float(1e-3 / np.linalg.norm(states)) if states.any() else 0.0


def frobenius_metric(resolvent: Resolvent, moves_D: bool, floor_D: float = 0.0) -> Metric:
    """The plain norm of the entries, with an optional `feedthrough_floor`."""
    floor = np.append(np.zeros(len(resolvent.A)), np.full(moves_D * resolvent.B.shape[1], floor_D))
    price = np.hypot(1, floor)
    return Metric(
        np.diag(1 / price), np.diag(price), price, np.diag(floor / price) if floor_D else None
    )


def gramian_metric(
    resolvent: Resolvent, C: Array, backend: Backend, resolved: float, feedthrough: float
) -> Metric:
    """The H2 norm of a change of C; with `feedthrough`, that multiple of the change of D too."""
    L = resolvent.gramian_factor(backend)
    sizes, loops = np.linalg.norm(L, axis=1), resolvent.pattern.loops
    # A mode that is driven at the level of rounding, and adds as little to H, is not driven.
    shares = sizes, sizes * np.abs(resolvent.fold(C)).max(axis=0)
    L[
        np.all(
            [largest_by_group(x, loops) <= UNDRIVEN * x.max(initial=0.0) for x in shares], axis=0
        )
    ] = 0
    sizes = largest_by_group(sizes / resolvent.scales, loops)
    metric = _whitened(L, resolvent.scales * np.where(sizes > 0, sizes, 1.0), resolved)
    if not feedthrough:
        return metric
    (n, rank), D = metric.F.shape, np.eye(resolvent.B.shape[1])
    F, L = np.zeros((2, n + len(D), rank + len(D)))
    F[:n, :rank], F[n:, rank:], L[:n, :rank], L[n:, rank:] = (
        metric.F,
        D / feedthrough,
        metric.L,
        D * feedthrough,
    )
    return Metric(F, L, np.append(metric.units, feedthrough * np.diag(D)))


def weighted_metric(full: Metric, resolvent: Resolvent, rule: Quadrature) -> Metric:
    """The norm of `rule`, on the directions of the full-band metric."""
    (n, inputs), size = resolvent.B.shape, full.F.shape[1]
    if not size:
        return full
    to_basis, gram = full.F[:n].T @ resolvent.V, np.zeros((size, size))
    for part in in_batches(np.arange(len(rule.nu)), n * inputs):
        columns, weights = (
            resolvent.columns(resolvent.time.points(rule.nu[part])),
            rule.weights[part],
        )
        # The effect of each direction, indexed [direction, frequency, input].
        basis = (to_basis @ columns.reshape(len(part) * inputs, n).T).reshape(size, -1, inputs)
        if len(full.F) > n:
            basis += full.F[n:].T[:, None]
        if weights.shape[1:] == (1, 1):
            basis *= weights[:, 0]
        else:
            basis = np.einsum("dfi,fik->dfk", basis, weights, order="C")
        real = basis.reshape(size, -1).view(float)
        gram += real @ real.T
    values, vectors = np.linalg.eigh(gram)
    if values[-1] <= 0:
        raise PassivityError("the weight is zero wherever the model can change; use another weight")
    root = np.sqrt(np.maximum(values, 0) + FLOOR * values[-1])
    floor = np.diag(np.sqrt(FLOOR * values[-1]) / root)
    return Metric(full.F @ vectors / root, full.L @ vectors * root, full.units, floor)
