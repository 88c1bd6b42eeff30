"""The convex start: cutting planes, with a lower bound from their multipliers.

Where H is affine in Z, every frequency and unit pair (u, v) gives a half-space
``Re(u* H v) <= bound`` that holds all passive models. The nearest point of finitely many such
cuts bounds the optimum from below. Cuts that are moved inward a little give a passive model after
finitely many rounds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..assessment.certificate import Certificate
from ..assessment.peaks import find_peaks
from ..core.grid import merged
from ..core.model import Array
from ..core.response import Response
from ..errors import InfeasibleError
from ..structures.base import Normals
from .problem import Goal, Problem
from .qp import multipliers

#: A cut that has had no multiplier for this many rounds is dropped.
IDLE = 3
#: The part of `rtol` that moving the cuts inward aims to spend.
SPENT = 0.8
#: Multipliers this much larger than the point they sum to prove the cuts inconsistent.
INCONSISTENT = 1e7
#: No cut moves by more than this part of the gain, however cheap the norm makes that.
DEEPEST = 1e-2
#: Every cut moves by at least this many rounding errors, so that the margin is a real one.
SHALLOWEST = 4.0


class Cuts(NamedTuple):
    """Frequencies and pairs, with ``Re(u* H v) - bound`` at the current model and its noise."""

    nu: Array
    u: Array
    v: Array
    excess: Array
    noise: Array

    def chosen(self, which: Array) -> Cuts:
        return Cuts(*(part[which] for part in self))


class ConvexResult(NamedTuple):
    """A passive Z, and a lower bound on the `length` of any."""

    Z: Array
    lower_bound: float
    certificate: Certificate


#: Finds cuts that a model violates, given further frequencies to look at.
Separator = Callable[[Problem, Response, Array], Cuts]


def cuts_at(problem: Problem, nu: Array, H: Array, noise: Array) -> Cuts:
    """The critical pairs of H[j] whose excess is positive."""
    excess, u, v = problem.kind.directions(H)
    at, pair = np.nonzero(excess > 0)
    u, v, excess = u[at, pair], v[at, pair], excess[at, pair]
    if problem.structure.symmetric:
        u, v = problem.kind.symmetric_pair(u, v)
        excess = np.einsum("jp,jpm,jm->j", u.conj(), H[at], v).real - problem.kind.bound
    return Cuts(nu[at], u, v, excess, noise[at])


def violated_cuts(problem: Problem, response: Response, extra: Array) -> Cuts:
    """A cut for each violating pair at each peak of the excess."""
    kind, grid = problem.kind, response.resolvent.grid
    grid, H = (merged(grid, extra), None) if len(extra) else (grid, response.on_grid)
    values = kind.excess(response(grid) if H is None else H)
    peaks = find_peaks(lambda nu: kind.excess(response(nu)), grid, values, rtol=0.05)
    nu = peaks.nu[peaks.value > 0]
    return cuts_at(problem, nu, response(nu), response.noise(nu))


class Polyhedron:
    """The cuts so far as ``<normals[j], Z> >= needed[j]``, and their nearest point.

    Normals have unit length, so all of them move inward by the same distance, `depth`.
    """

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal = problem, goal
        self.normals: Normals | None = None
        self.gram = np.zeros((0, 0))
        self.needed, self.weights, self.idle, self.shallowest, self.deepest = np.zeros((5, 0))
        self.Z, self.depth, self.bound = problem.zero, 0.0, 0.0

    def add(self, cuts: Cuts, response: Response) -> bool:
        """Add the cuts that are worth it; False if none is."""
        if not len(cuts.nu):
            return False
        problem = self.problem
        normals = problem.structure.normals(response.factors(cuts.nu, cuts.u, cuts.v, False))
        size = normals.norms()
        # A violation that may be rounding is cut only if that is cheap: H may be fixed there.
        real = np.abs(cuts.excess) > cuts.noise
        worth = real | (SHALLOWEST * cuts.noise < 0.01 * size * np.linalg.norm(self.Z))
        if not worth.all():
            cuts, normals, size = cuts.chosen(worth), normals[worth], size[worth]
        if not size.all():
            omega = response.model.time.omega(cuts.nu[size == 0])[0]
            raise InfeasibleError(
                f"no allowed change affects the violation at {omega:.6g} rad/s; "
                "let more entries change (perturb), or preserve less"
            )
        if len(size):
            self._append(cuts, normals.scaled(-1 / size), size)
        return bool(len(size))

    def _append(self, cuts: Cuts, normals: Normals, size: Array) -> None:
        needed = cuts.excess / size + normals.times(self.Z) + self.goal.min_radius
        kept = (self.idle < IDLE).nonzero()[0]
        self.normals = normals if self.normals is None else self.normals[kept].joined(normals)
        count, block = len(kept), normals.inner(self.normals)
        gram = np.empty((block.shape[1],) * 2)
        gram[:count, :count] = self.gram[kept][:, kept]
        gram[count:], gram[:count, count:] = block, block[:, :count].T
        self.gram = gram
        old = np.array([self.needed, self.weights, self.idle, self.shallowest, self.deepest])
        deepest = DEEPEST * self.problem.origin.gain / size
        new = np.array([needed, 0 * size, 0 * size, SHALLOWEST * cuts.noise / size, deepest])
        joined = np.concatenate([old[:, kept], new], axis=1)
        self.needed, self.weights, self.idle, self.shallowest, self.deepest = joined

    def _inconsistent(self) -> InfeasibleError:
        return InfeasibleError(
            "no model in this structure meets the request: the violations pull the allowed "
            "entries in opposite directions; let more entries change (perturb)"
            + (", or ask for a smaller min_radius" if self.goal.min_radius else "")
        )

    def solve(self) -> None:
        """Move Z to the nearest point, with the depth at which that costs about `rtol`."""
        assert self.normals is not None
        structure, radius = self.problem.structure, self.goal.min_radius
        for _ in range(4):
            inward = np.maximum(np.minimum(self.depth, self.deepest), self.shallowest)
            tolerance = 0.02 * inward.min()
            self.weights = multipliers(self.gram, self.needed + inward, self.weights, tolerance)
            self.Z = self.normals.combined(self.weights)
            length, total = float(np.linalg.norm(self.Z)), self.weights.sum()
            if not total:
                return
            if length * INCONSISTENT <= total:
                if not self.depth:
                    raise self._inconsistent()
                self.depth, self.weights = 0.0, 0 * self.weights
                continue
            self.bound = max(self.bound, self.weights @ self.needed / length)
            # The gap is meant for the distance, which leaves out the floor of a weighted norm.
            rtol = self.goal.rtol * structure.seen_part(self.Z)
            used, self.depth = self.depth, SPENT * rtol * self.bound * length / total
            if radius:  # the depth adds to the radius, which should be met as closely
                self.depth = min(max(rtol * radius, 0.01 * self.depth), self.depth)
            if used and length <= (1 + rtol) * self.bound:
                break
        self.idle = np.where(self.weights > 0, 0, self.idle + 1)


def nearest_by_cuts(
    problem: Problem,
    goal: Goal,
    rounds: int,
    separate: Separator = violated_cuts,
    ceiling: float | None = None,
) -> ConvexResult | None:
    """The nearest passive model of an affine structure, certified, to within `rtol`.

    The run gives up, with None, after `rounds` or once its distance is above `ceiling`. That is
    for a damped structure, whose bound proves nothing about the norm asked for.
    """
    polyhedron, structure, monitor = Polyhedron(problem, goal), problem.structure, problem.monitor
    extra, bound = np.zeros(0), structure.offset
    for _ in range(rounds):
        response = problem.response_at(polyhedron.Z)
        if not polyhedron.add(separate(problem, response, extra), response):
            certificate = problem.certify(response)
            if certificate.passive:
                problem.offer(polyhedron.Z)
                monitor.step(structure.distance(polyhedron.Z), certificate.margin, "certificate")
                return ConvexResult(polyhedron.Z, bound, certificate)
            nu = certificate.offenders
            extra = np.concatenate([extra, nu, certificate.bands.ravel()])
            H, tolerance = response.accurate(nu, problem.kind)
            polyhedron.add(cuts_at(problem, nu, H, tolerance / 2), response)
        polyhedron.solve()
        bound = float(np.hypot(polyhedron.bound, structure.offset))
        if ceiling is None:
            monitor.bound, monitor.latest = structure.seen(bound, polyhedron.Z), polyhedron.Z
        elif structure.distance(polyhedron.Z) > ceiling:
            return None
        monitor.step(structure.distance(polyhedron.Z), np.nan, "cut")
    return None
