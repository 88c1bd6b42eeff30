"""Local maxima and sign changes of a function of frequency, many at a time."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.model import EPS, Array

#: Refinement converges superlinearly; this many steps reach rounding from any grid cell.
STEPS = 16


class Peaks(NamedTuple):
    """Frequencies of local maxima, and the values there."""

    nu: Array
    value: Array


def local_maxima(values: Array) -> Array:
    """Indices of the samples that no neighbour exceeds; of a plateau, its first."""
    padded = np.concatenate([[-np.inf], values, [-np.inf]])
    return np.flatnonzero((values > padded[:-2]) & (values >= padded[2:]))


def find_peaks(
    function: Callable[[Array], Array],
    grid: Array,
    values: Array,
    floor: float = 0.0,
    rtol: float = 1e-9,
    atol: float = 0.0,
) -> Peaks:
    """The local maxima that may reach `floor`, and in any case the highest.

    `values` are those of `function` on `grid`, which runs from 0 to inf. Each peak is refined
    until a step gains less than `rtol` of its own value, plus `atol`.
    """
    floor = min(floor, values.max())
    index = local_maxima(values)
    around = np.clip(index[:, None] + [-1, 0, 1], 0, len(grid) - 1)
    x, f = grid[around], values[around]
    promising = 2 * f[:, 1] - f.min(axis=1) >= floor
    x, f = x[promising], f[promising]
    active = np.flatnonzero((x[:, 0] < x[:, 1]) & np.isfinite(x[:, 2]))
    for step in range(STEPS):
        if not len(active):
            break
        a, b, c = x[active].T
        rise, fall = f[active, 1] - f[active, 0], f[active, 1] - f[active, 2]
        # The vertex of the parabola, and as far again beyond it, to close the bracket around it.
        weight = rise * (c - b) + fall * (b - a)
        shift = (rise * (c - b) ** 2 - fall * (b - a) ** 2) / np.where(weight > 0, 2 * weight, 1)
        room = np.where(shift > 0, c - b, a - b)
        shift = room * np.clip(shift / room, 1e-3, 0.45)
        new = b[:, None] + shift[:, None] * [1, 2]
        xs = np.hstack([x[active], new])
        fs = np.hstack([f[active], function(new.ravel()).reshape(-1, 2)])
        rows = np.arange(len(active))[:, None]
        order = np.argsort(xs, axis=1)
        xs, fs = xs[rows, order], fs[rows, order]
        best = 1 + fs[:, 1:4].argmax(axis=1)[:, None] + [-1, 0, 1]
        gain = fs[rows, best][:, 1] - f[active, 1]
        x[active], f[active] = xs[rows, best], fs[rows, best]
        top, depth = f[active, 1], f[active, 1] - f[active].min(axis=1)
        wanted = rtol * np.abs(top) + atol
        settled = (depth <= wanted) | ((gain <= wanted) & (step > 0) & (depth * 1e-3 <= wanted))
        narrow = np.diff(x[active], axis=1).min(axis=1) <= 4096 * EPS * x[active, 1]
        active = active[~settled & ~narrow & (top + depth >= floor)]
    return Peaks(x[:, 1], f[:, 1])


def find_crossings(function: Callable[[Array], Array], inside: Array, outside: Array) -> Array:
    """Where `function` falls to zero between each finite `inside` and `outside` frequency."""
    a, b = inside.astype(float), outside.astype(float)
    fa, fb = function(a), function(b)
    active = np.flatnonzero((fa > 0) & (fb < 0))
    for _ in range(4 * STEPS):
        if not len(active):
            break
        # Regula falsi with the Illinois rule; `a` is always the newest point.
        x = a[active] + (b - a)[active] * fa[active] / (fa - fb)[active]
        fx = function(x)
        crossed = np.sign(fx) != np.sign(fa[active])
        b[active] = np.where(crossed, a[active], b[active])
        fb[active] = np.where(crossed, fa[active], fb[active] / 2)
        a[active], fa[active] = x, fx
        active = active[(np.abs(a - b)[active] > 1e-13 * x) & (fx != 0)]
    return a
