"""The least-norm point of a polyhedron, through its dual, with a warm start."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ..core.model import EPS, Array

#: Added to the unit diagonal of the Gram matrix, whose rows are often dependent. It damps a step
#: but does not move the solution, as every pass starts from the true residual.
RIDGE = 64 * EPS
#: Passes after which the solver gives up on cycling; any multipliers give a valid bound.
PASSES = 25


def _factor(gram: Array) -> Array:
    ridge = RIDGE
    while True:
        shifted = gram.copy()
        shifted.flat[:: len(gram) + 1] += ridge
        factor, failed = dpotrf(shifted.T, overwrite_a=1, clean=0)
        if not failed:
            return np.asarray(factor)
        ridge *= 30


def _walk(factor: Array, x: Array, target: Array) -> Array:
    """From x >= 0 toward the free minimizer `target`, pinning each entry that reaches zero.

    A pinned entry is one more equality, so the minimizer is updated, not computed again.
    """
    pinned, columns = [], np.empty((len(x), len(x)))
    while True:
        falling = (target < 0).nonzero()[0]
        if not len(falling):
            return target
        reach = (x[falling] + 1e-300) / (x[falling] - target[falling])
        first = reach.argmin()
        j, count = falling[first], len(pinned)
        x = np.maximum(x + reach[first] * (target - x), 0)
        unit = np.zeros(len(x))
        unit[j] = 1
        column = dpotrs(factor, unit)[0] - columns[:count, j] @ columns[:count]
        pinned.append(j)
        if column[j] <= 0:  # lost to rounding: the next pass factors afresh
            x[pinned] = 0
            return x
        columns[count] = column / np.sqrt(column[j])
        target = target - column * (target[j] / column[j])
        x[pinned] = target[pinned] = 0


def multipliers(
    gram: Array, needed: Array, start: Array | None = None, tolerance: float = 0.0
) -> Array:
    """The x >= 0 for which ``sum(x[j] a[j])`` is the shortest Z with ``<a[j], Z> >= needed[j]``.

    `gram` holds the inner products of the unit vectors a[j]. A primal active-set method on
    ``min x' gram x / 2 - needed' x`` that admits all violated constraints at once.
    """
    x = np.zeros(len(needed)) if start is None else start.copy()
    for _ in range(PASSES):
        residual = needed - gram @ x
        floor = max(tolerance, 8 * EPS * x.sum())
        if not (np.where(x > 0, np.abs(residual), residual) > floor).any():
            break
        free = ((x > 0) | (residual > floor)).nonzero()[0]
        factor = _factor(gram[free][:, free])
        x[free] = _walk(factor, x[free], x[free] + dpotrs(factor, residual[free])[0])
    return x


def least_norm(rows: Array, needed: Array) -> Array:
    """The shortest Z with ``rows @ Z >= needed``, for rows of unit length."""
    return np.asarray(multipliers(rows @ rows.T, needed) @ rows)
