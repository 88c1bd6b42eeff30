"""The convex problem, where H is affine in Z: which method solves it, and keeping C sane."""

from __future__ import annotations

import functools
from dataclasses import replace

import numpy as np

from ..core.model import Change
from ..structures.weighted import Weighted
from .cuts import ConvexResult, nearest_by_cuts, violated_cuts
from .interior import UNKNOWNS, nearest_by_interior_point
from .monitor import Interrupted
from .problem import Goal, Problem
from .scan import radius_cuts

#: Rounds of cuts where no other method applies.
ROUNDS = 2000
#: Where the interior-point method does, it takes over after this many rounds, and one more for
#: each few unknowns: the cuts have then cost about as much as it will.
HANDOVER, UNKNOWNS_PER_ROUND = 120, 6
#: A change whose entries exceed those of the model by this factor is worth taming.
WILD = 3.0


def _optimum(problem: Problem, goal: Goal) -> ConvexResult:
    structure, monitor = problem.structure, problem.monitor
    separate = functools.partial(radius_cuts, goal.min_radius) if goal.min_radius else violated_cuts
    relieved = (
        isinstance(structure.carrier, Weighted)
        and structure.size <= UNKNOWNS
        and not goal.min_radius
    )
    rounds = HANDOVER + structure.size // UNKNOWNS_PER_ROUND if relieved else ROUNDS
    found = nearest_by_cuts(problem, goal, rounds, separate)
    if found is not None:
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
    own = structure.bulk(Change(C=model.C, D=model.D))
    bulk = structure.bulk(structure.apply(found.Z))
    allowed = (1 + goal.rtol) * structure.seen(found.lower_bound, found.Z)
    while 0 < own * WILD < bulk and not goal.min_radius:
        # At this price, a change as bulky as `own` costs a third of rtol.
        price = 0.8 * np.sqrt(goal.rtol) * structure.length(found.Z) / own
        tame = replace(problem, structure=structure.damped(price))
        result = nearest_by_cuts(tame, replace(goal, rtol=goal.rtol / 3), HANDOVER, ceiling=allowed)
        if result is not None:
            return tame, result._replace(lower_bound=found.lower_bound)
        own *= 10
    return problem, found
