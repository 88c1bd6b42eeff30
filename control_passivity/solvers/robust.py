"""`min_radius`: the model must stay passive under every further change of that size."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..core.model import Array
from ..core.response import Response
from .constraints import Rows
from .problem import Problem
from .radius import Hit, RadiusSearch
from .scan import nearest_cuts
from .separation import Cuts, Separator

#: Worst cases that are followed at once, and steps that each may take per evaluation.
SCENARIOS, TURNS = 12, 6
#: A worst case is found once it is this near to the normal; its slack is right to the square.
ANGLE = 3e-3
#: Two directions whose cosine is above this are one worst case.
ALIKE = 0.99


def _too_near(problem: Problem, Z: Array, radius: float) -> list[Hit]:
    """What the full radius search finds within `radius` of Z."""
    return [hit for hit in RadiusSearch(problem).search(Z, keep=radius) if hit.distance < radius]


class RadiusSeparator(Separator):
    """For an affine structure: also yields the cuts that are nearer to a model than `radius`."""

    def __init__(self, problem: Problem, radius: float) -> None:
        super().__init__(problem)
        self._radius = radius

    def __call__(self, response: Response, Z: Array, active: Array) -> Iterator[Cuts]:
        yield from super().__call__(response, Z, active)
        problem = self.problem
        cuts, distance = nearest_cuts(problem, response, active)
        yield cuts.chosen(distance < self._radius * (1 + 1e-6))
        for hit in _too_near(problem, Z, self._radius):
            nu = np.array([hit.nu])
            witness = problem.response_at(Z + hit.distance * hit.direction)
            _, u, v = (each[:, 0] for each in problem.kind.directions(witness(nu)))
            u, v = problem.kind.symmetric_pair(u, v) if problem.structure.symmetric else (u, v)
            excess = (u.conj() @ response(nu)[0] @ v.T).real[0] - problem.kind.bound
            yield Cuts(nu, u, v, excess, np.zeros(1))


class Scenarios:
    """For any structure: the directions in which a change of size `radius` does most harm.

    Each is a constraint on Z, whose gradient is that of the limit at the changed model.
    """

    def __init__(self, problem: Problem, radius: float) -> None:
        self._problem, self._radius = problem, radius
        self._search = RadiusSearch(problem)
        self._directions: list[Array] = []

    def confirm(self, Z: Array) -> bool:
        """Whether the full search finds nothing within the radius; what it finds is followed."""
        hits = _too_near(self._problem, Z, self._radius)
        self._directions = [hit.direction for hit in hits] + self._directions
        return not hits

    def _worst(self, Z: Array, direction: Array, radius: float) -> tuple[float, Array] | None:
        """The slack and the inward normal at the worst case that `direction` leads to."""
        for turn in range(TURNS):
            rows, _ = self._search.limits(Z + radius * direction, -np.inf)
            if not len(rows.slack):
                return None
            cosines = -(rows.normals @ direction)
            # Its own constraint, unless another one is broken.
            j = rows.slack.argmin() if turn == 0 and cosines.max() < 0.5 else cosines.argmax()
            if cosines[j] >= 1 - ANGLE**2 / 2:
                break
            direction = (turn >= 2) * direction - rows.normals[j]
            direction /= np.linalg.norm(direction)
        return rows.slack[j] - radius * (1 - cosines[j]), rows.normals[j]

    def rows(self, Z: Array, peaks: Rows, factor: float) -> Rows:
        """The constraints for `factor` times the radius. `peaks` are those of Z itself."""
        radius = factor * self._radius
        near = peaks.chosen(np.argsort(peaks.slack)[: np.count_nonzero(peaks.slack < 2 * radius)])
        found: list[tuple[float, Array]] = []
        for k, direction in enumerate([*self._directions, *-near.normals]):
            alike = ALIKE if k < len(self._directions) else 0.9
            if direction.any() and all(-normal @ direction < alike for _, normal in found):
                worst = self._worst(Z, direction, radius)
                if worst is not None and all(normal @ worst[1] < ALIKE for _, normal in found):
                    found.append(worst)
        found = sorted(found, key=lambda each: each[0])[:SCENARIOS]
        self._directions = [-normal for slack, normal in found if slack < 2 * radius]
        normals = np.reshape([normal for _, normal in found], (len(found), len(Z)))
        return Rows.of(np.array([slack for slack, _ in found]), normals, np.zeros(len(found)))
