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
from .monitor import Interrupted
from .problem import Goal, Problem
from .qp import multipliers

#: Rounds after which the method gives up; models with many ports take a few hundred at most.
ROUNDS = 2000
#: A cut that has had no multiplier for this many rounds is dropped.
IDLE = 3
#: The part of `rtol` that moving the cuts inward aims to spend.
SPENT = 0.8
#: Multipliers this much larger than the point they sum to prove the cuts inconsistent.
INCONSISTENT = 1e7
#: No cut moves by more than this part of the gain, however cheap the norm makes that.
DEEPEST = 1e-2


class Cuts(NamedTuple):
    """Frequencies and pairs, with ``Re(u* H v) - bound`` at the current model."""

    nu: Array
    u: Array
    v: Array
    excess: Array


class ConvexResult(NamedTuple):
    """A passive Z, and a lower bound on the `length` of any."""

    Z: Array
    lower_bound: float
    certificate: Certificate


#: Finds cuts that a model violates, given further frequencies to look at.
Separator = Callable[[Problem, Response, Array], Cuts]


def cuts_at(problem: Problem, nu: Array, H: Array, floor: Array) -> Cuts:
    """The critical pairs of H[j] whose excess is above floor[j]."""
    excess, u, v = problem.kind.directions(H)
    at, pair = np.nonzero(excess > floor[:, None])
    u, v = u[at, pair], v[at, pair]
    if not problem.structure.symmetric:
        return Cuts(nu[at], u, v, excess[at, pair])
    u, v = problem.kind.symmetric_pair(u, v)
    value = np.einsum("jp,jpm,jm->j", u.conj(), H[at], v).real
    return Cuts(nu[at], u, v, value - problem.kind.bound)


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
        self.needed, self.weights, self.idle = np.zeros((3, 0))
        self.shallowest, self.deepest = np.zeros((2, 0))
        self.Z, self.depth, self.bound = problem.zero, 0.0, 0.0

    def add(self, cuts: Cuts, response: Response) -> None:
        problem = self.problem
        normals = problem.structure.normals(response.factors(cuts.nu, cuts.u, cuts.v, False))
        size = normals.norms()
        if not size.all():
            omega = response.model.time.omega(cuts.nu[size == 0])[0]
            raise InfeasibleError(
                f"no allowed change affects the violation at {omega:.6g} rad/s; "
                "let more entries change (perturb), or preserve less"
            )
        normals = normals.scaled(-1 / size)
        needed = cuts.excess / size + normals.times(self.Z) + self.goal.min_radius
        kept = self.idle < IDLE
        self.normals = normals if self.normals is None else self.normals[kept].joined(normals)
        count, block = kept.sum(), normals.inner(self.normals)
        gram = np.empty((block.shape[1],) * 2)
        gram[:count, :count] = self.gram[kept][:, kept]
        gram[count:], gram[:count, count:] = block, block[:, :count].T
        self.gram = gram
        self.needed = np.append(self.needed[kept], needed)
        self.weights = np.append(self.weights[kept], np.zeros(len(size)))
        self.idle = np.append(self.idle[kept], np.zeros(len(size)))
        self.shallowest = np.append(self.shallowest[kept], response.noise(cuts.nu) / size)
        self.deepest = np.append(self.deepest[kept], DEEPEST * problem.origin.gain / size)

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
            if length * INCONSISTENT <= total:
                if self.depth:
                    self.depth, self.weights = 0.0, 0 * self.weights
                    continue
                raise InfeasibleError(
                    "no model in this structure meets the request: the violations pull the "
                    "allowed entries in opposite directions; let more entries change (perturb)"
                    + (", or ask for a smaller min_radius" if self.goal.min_radius else "")
                )
            if not length:
                return
            self.bound = max(self.bound, self.weights @ self.needed / length)
            # The gap is meant for the distance, which leaves out the floor of a weighted norm.
            rtol = self.goal.rtol * max(1 - (structure.unseen(self.Z) / length) ** 2, 0.01)
            used, self.depth = self.depth, SPENT * rtol * self.bound * length / total
            if radius:  # the depth adds to the radius, which should be met as closely
                self.depth = np.clip(rtol * radius, 0.01 * self.depth, self.depth)
            if used and length <= (1 + rtol) * self.bound:
                break
        self.idle = np.where(self.weights > 0, 0, self.idle + 1)


def nearest_by_cuts(
    problem: Problem, goal: Goal, separate: Separator = violated_cuts, ceiling: float | None = None
) -> ConvexResult | None:
    """The nearest passive model of an affine structure, certified, to within `rtol`.

    A `ceiling` is for a damped structure, whose bound proves nothing about the norm asked for:
    the run gives up, with None, once its distance is above that.
    """
    polyhedron, structure, monitor = Polyhedron(problem, goal), problem.structure, problem.monitor
    extra, bound = np.zeros(0), structure.offset
    for _ in range(ROUNDS):
        response = problem.response_at(polyhedron.Z)
        cuts = separate(problem, response, extra)
        if not len(cuts.nu):
            certificate = problem.certify(response)
            if certificate.passive:
                problem.offer(polyhedron.Z)
                monitor.step(structure.distance(polyhedron.Z), certificate.margin, "certificate")
                return ConvexResult(polyhedron.Z, bound, certificate)
            nu = certificate.offenders
            extra = np.concatenate([extra, nu, certificate.bands.ravel()])
            cuts = cuts_at(problem, nu, *response.accurate(nu, problem.kind))
        polyhedron.add(cuts, response)
        polyhedron.solve()
        bound = float(np.hypot(polyhedron.bound, structure.offset))
        if ceiling is None:
            monitor.bound, monitor.latest = structure.seen(bound, polyhedron.Z), polyhedron.Z
        elif structure.distance(polyhedron.Z) > ceiling:
            return None
        monitor.step(structure.distance(polyhedron.Z), np.nan, "cut")
    raise Interrupted(f"the cutting planes did not converge in {ROUNDS} rounds; try a larger rtol")
