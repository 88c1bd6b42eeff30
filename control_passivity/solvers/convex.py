"""The convex problem, where H is affine in Z: which method solves it, and keeping C sane."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from ..core.model import Change
from ..errors import InfeasibleError
from ..structures.weighted import Weighted
from .cuts import ConvexResult, nearest_by_cuts
from .interior import UNKNOWNS, nearest_by_interior_point
from .monitor import Interrupted
from .problem import Goal, Problem
from .scan import RadiusSeparator
from .separation import Separator

#: Rounds of cuts where no other method applies.
ROUNDS = 2000
#: Where the interior-point method does, it takes over after this many rounds, and one more for
#: each few unknowns: the cuts have then cost about as much as it will.
HANDOVER, UNKNOWNS_PER_ROUND = 120, 6
#: A change whose entries exceed those of the model by this factor is worth taming.
WILD = 3.0


def _optimum(problem: Problem, goal: Goal) -> ConvexResult:
    structure, monitor = problem.structure, problem.monitor
    separator = RadiusSeparator(problem, goal.min_radius) if goal.min_radius else Separator(problem)
    relieved = (
        isinstance(structure.carrier, Weighted)
        and structure.size <= UNKNOWNS
        and not goal.min_radius
    )
    rounds = HANDOVER + structure.size // UNKNOWNS_PER_ROUND if relieved else ROUNDS
    if found := nearest_by_cuts(separator, goal, rounds):
        return found
    if not relieved or monitor.latest is None:
        raise Interrupted(
            f"the cutting planes did not converge in {rounds} rounds; try a larger rtol"
        )
    return nearest_by_interior_point(problem, goal, monitor.latest)


def nearest_convex(problem: Problem, goal: Goal) -> tuple[Problem, ConvexResult]:
    """The optimum, and its problem; that has a damped structure if this keeps C sane within `rtol`.

    Weakly controllable directions cost almost nothing, so the optimum may use huge entries there.
    """
    found, structure, model = _optimum(problem, goal), problem.structure, problem.origin.model
    own = structure.bulk(Change(C=model.C))
    bulk = structure.bulk(structure.apply(found.Z))
    allowed = (1 + goal.rtol) * structure.seen(found.lower_bound, found.Z)
    while 0 < own * WILD < bulk and not goal.min_radius:
        # At this price, a change as bulky as `own` costs a third of rtol.
        price = 0.8 * np.sqrt(goal.rtol) * structure.length(found.Z) / own
        tame = replace(problem, structure=structure.damped(price))
        with contextlib.suppress(InfeasibleError):
            finer = replace(goal, rtol=goal.rtol / 3)
            if result := nearest_by_cuts(
                Separator(tame), finer, HANDOVER, ceiling=allowed, seed=found.cuts
            ):
                return tame, result._replace(lower_bound=found.lower_bound)
        own *= 4
    return problem, found
