"""Passivity indices, by level sets of Popov functions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..backends.protocol import Backend
from ..core.grid import merged
from ..core.kinds import BOUNDED_REAL, POSITIVE_REAL, Supply
from ..core.model import EPS, Array, Model
from ..core.response import Response
from ..core.spectrum import lifted, spectrum
from .axis import assess, regular_part, sides
from .certificate import LEVEL_GAP, LEVEL_ROUNDS, Certificate, probe_points
from .peaks import find_peaks

#: Where H loses rank at 0 or inf, H^-1 is taken this factor beyond the poles and zeros instead.
#: It is then at its limit to 1e-8, and rounding has cost no more than that.
EDGE = 1e4
#: Poles left on the axis are moved off it by this part of the largest, which costs as little.
NUDGE = 1e-8


def _maximum(
    response: Response,
    function: Callable[[Array], Array],
    supply: Callable[[float], Supply],
    band: tuple[float, float],
    backend: Backend,
) -> float:
    """The largest `function` of H over a band; `supply(level)` is singular where it is `level`."""
    low, high = band

    def at(nu: Array) -> Array:
        return function(response(np.clip(nu, low, high)))

    points = merged(response.resolvent.grid, np.array(band))
    best = -np.inf
    for _ in range(LEVEL_ROUNDS):
        inside = np.union1d(points[(points > low) & (points < high)], band)
        found = float(find_peaks(at, inside, at(inside), np.inf).value.max())
        level = best + LEVEL_GAP * abs(best) if np.isfinite(best) else best
        best = max(best, found)
        if found <= level or not np.isfinite(found):
            break
        above = supply(best + LEVEL_GAP * abs(best))
        for each in filter(None, (above, lifted(response, above, response.resolvent.grid))):
            points = probe_points(points, spectrum(response, each, backend).values)
    return best


def _closed_loop(model: Model, gain: float) -> Model | None:
    """``H (I + gain H)^-1``; None if that is improper."""
    model = model.explicit
    loop = np.eye(model.m) + gain * model.D
    if np.linalg.svd(loop, compute_uv=False)[-1] <= 64 * EPS * (1 + np.abs(gain * model.D).max()):
        return None
    inverse = np.linalg.inv(loop)
    B = model.B @ inverse
    return replace(
        model, A=model.A - gain * B @ model.C, B=B, C=inverse @ model.C, D=inverse @ model.D
    )


def _off_axis(model: Model) -> Response:
    """A response that can be evaluated on the whole axis."""
    response, model = Response(model), model.explicit
    if sides(response.resolvent).all():
        return response
    shift = model.A if model.time.dt else response.resolvent.top * np.eye(model.n)
    return Response(replace(model, A=model.A - NUDGE * shift))


def _inverse_excess(H: Array) -> Array:
    """The excess of H^-1 on the range of H: minus the output index at each frequency."""
    U, values, Vh = np.linalg.svd(H)
    seen = values > 1e3 * EPS * values[:, :1]
    inverse = np.where(seen, 1 / np.where(seen, values, 1.0), 0.0)
    compressed = (
        (U.conj().swapaxes(1, 2) @ Vh.conj().swapaxes(1, 2)) * inverse[:, None] * seen[:, :, None]
    )
    # Outside the range there is no output, and so no constraint.
    compressed += (~seen * 1e6 * inverse.max(axis=1, keepdims=True))[:, None] * np.eye(H.shape[1])
    return np.where(seen.any(axis=1), POSITIVE_REAL.excess(compressed), -1e300)


def input_index(model: Model, band: tuple[float, float] | None, backend: Backend) -> float:
    """The largest nu for which H - nu I is positive real (over a band: on that part)."""
    response = Response(model)
    regular = regular_part(response, POSITIVE_REAL)
    if isinstance(regular, Certificate):
        if band is None:
            return -np.inf
        regular = _off_axis(model)
    span = band or (0.0, np.inf)
    return 0.0 - _maximum(regular, POSITIVE_REAL.excess, POSITIVE_REAL.supply, span, backend)


def _pointwise_output_index(
    response: Response, band: tuple[float, float], backend: Backend
) -> float:
    values = np.linalg.svd(response(np.array(band)), compute_uv=False)
    rank = np.linalg.matrix_rank(response.on_grid).max()
    singular = values[:, max(rank - 1, 0)] <= 1e-9 * response.gain
    low = (
        max(band[0], min(response.resolvent.bottom / EDGE, band[1] / 2)) if singular[0] else band[0]
    )
    high = min(band[1], max(response.resolvent.top * EDGE, 2 * band[0])) if singular[1] else band[1]
    worst = _maximum(
        response, _inverse_excess, lambda level: Supply(2 * level, 1.0, 0.0), (low, high), backend
    )
    # A value that still grows with the distance from the poles has no limit.
    for end, nearer, moved in ((low, 10 * low, low != band[0]), (high, high / 10, high != band[1])):
        far, near = _inverse_excess(response(np.array([end, nearer])))
        if moved and far > 5 * abs(near) and far * response.gain > 1:
            return -np.inf
    return 0.0 - worst if worst > -1e300 else np.inf


def output_index(model: Model, band: tuple[float, float] | None, backend: Backend) -> float:
    """The largest rho for which H^-1 - rho I is positive real (over a band: on that part)."""
    # Feedback adds its gain to H^-1, and takes poles off the axis.
    shift, response = 0.0, Response(model)
    if not sides(response.resolvent).all():
        probe = response.resolvent.top * (0.6 + 0.7j) if not model.time.dt else 1.6 + 0.7j
        shift = 1 / (float(np.linalg.norm(response.at(np.array([probe]))[0], 2)) or 1.0)
        shift /= 1 if _closed_loop(model, shift) else 2
        response = _off_axis(_closed_loop(model, shift) or model)
    index = _pointwise_output_index(response, band or (0.0, np.inf), backend) - shift
    if band is not None or not np.isfinite(index):
        return index
    # The values on the axis count only if H^-1 is stable: then this loop is passive.
    gain = abs(index) - index + 1e-3 / response.gain
    closed = _closed_loop(model, gain)
    return (
        index if closed is not None and assess(closed, POSITIVE_REAL, backend).passive else -np.inf
    )


def relative_index(model: Model, band: tuple[float, float] | None, backend: Backend) -> float:
    """The peak gain of ``(I - H)(I + H)^-1``, which is at most 1 for a passive model."""
    closed = _closed_loop(model, 1.0)
    if closed is None:
        if band is None:
            return np.inf

        def gain(H: Array) -> Array:
            identity = np.eye(model.m)
            return BOUNDED_REAL.excess(2 * np.linalg.pinv(identity + H, 1e-300) - identity) + 1

        def supply(level: float) -> Supply:
            return Supply(level**2 - 1, level**2 + 1, level**2 - 1)

        unbounded = np.isinf(band[1]) and not model.time.dt
        return np.inf if unbounded else _maximum(_off_axis(model), gain, supply, band, backend)
    scattering = replace(closed, C=-2 * closed.C, D=np.eye(model.m) - 2 * closed.D)
    response = regular_part(Response(scattering), BOUNDED_REAL)
    if isinstance(response, Certificate):
        if band is None:
            return np.inf
        response = _off_axis(scattering)
    return 1 + _maximum(
        response, BOUNDED_REAL.excess, BOUNDED_REAL.supply, band or (0.0, np.inf), backend
    )
