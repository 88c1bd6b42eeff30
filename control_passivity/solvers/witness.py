"""Problem 2: the nearest model that is no longer strictly passive. Chooses the solvers."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..assessment.axis import assess
from ..assessment.certificate import Certificate
from .constraints import slope_rows
from .flow import Flow
from .outer import iterate
from .problem import ATTEMPTS, Goal, Outcome, Plan, Problem
from .radius import HOPELESS, Hit, RadiusSearch
from .radius_bound import radius_bound

#: For delta = 0 the flow aims at this part of the model's margin; a ray then covers the rest.
FLOW_FLOOR = 1e-3


def _breaks_an_equality(problem: Problem) -> bool:
    """Whether passivity rests on an equality, such as a symmetric C B, that the structure moves."""
    normals = slope_rows(problem, problem.origin).normals
    return not problem.structure.symmetric and bool(normals.any())


def _by_flow(search: RadiusSearch, hit: Hit, margin: float, plan: Plan) -> Hit:
    """The paper's two-level method, along the best ray or from the user's start."""
    problem, goal = search.problem, search.goal
    start = hit.distance / 2 * hit.direction if plan.initial is None else plan.initial
    flow, last = Flow(problem, goal, -1), None
    state = flow.state(float(np.linalg.norm(start)), plan.direction(problem, start))
    if not state.f:
        state = flow.state(min(state.eps, hit.distance) / 2, state.E)
    for last_state, kind in iterate(flow, state, goal.delta or FLOW_FLOOR * margin):
        last = last_state if last_state.f else last
        problem.monitor.step(last_state.eps, last_state.f, kind)
    own = last and search.ray(problem.zero, last.E.vector, last.eps, HOPELESS * hit.distance)
    # The flow sees only eigenvalues; a limit at infinity or of stability may be nearer.
    return own if own and own.distance <= hit.distance * (1 + 1e-6) else hit


def nearest_limit(problem: Problem, goal: Goal, plan: Plan, certificate: Certificate) -> Outcome:
    """The witness for a passive model whose `certificate` shows a margin above delta."""
    model, structure, monitor = problem.origin.model, problem.structure, problem.monitor
    search = RadiusSearch(problem, goal)
    search.tracker.watch(certificate.eigenvalues)
    rows, _ = search.limits(problem.zero)
    touching = rows.value <= 8 * problem.origin.noise(rows.nu) * (
        goal.delta == 0 or np.isinf(rows.nu)
    )
    if touching.any() or _breaks_an_equality(problem):
        return Outcome(
            model, 0.0, 0.0, certificate, rows.nu[touching][0] if touching.any() else np.inf
        )

    hits: list[Hit] = []
    with monitor.unrecorded(plan.algorithm != "auto"):
        if plan.initial is not None and plan.initial.any():
            size = float(np.linalg.norm(plan.initial))
            hit = search.ray(problem.zero, plan.initial / size, size, np.inf)
            hits += [search.turn(problem.zero, hit, None)] if hit else []
        for hit in search.search(problem.zero, max((plan.starts or 1) - 1, 0), plan.rng):
            hits.append(hit)
            monitor.step(hit.distance, goal.delta, "search")
    if not hits:
        return Outcome(model, np.inf, None, certificate, np.nan)
    best = min(hits, key=lambda hit: hit.distance)
    if plan.algorithm != "auto" and model.n:
        best = _by_flow(search, best, certificate.margin, plan)

    for _ in range(ATTEMPTS):  # the certificate may show that the ray left the set earlier
        Z = best.distance * best.direction
        found = assess(problem.model_at(Z), problem.kind, problem.backend)
        monitor.eigensolves += found.eigensolves
        missed = found.violation > 1e-7 * problem.origin.gain and np.isfinite(found.violation)
        if not (missed or 0 < found.margin < goal.delta * (1 - 1e-4)):
            break
        search.extra = np.append(search.extra, found.offenders)
        search.tracker.watch(found.eigenvalues)
        nearer = search.ray(problem.zero, best.direction, best.distance, best.distance)
        if nearer is None or nearer.distance >= best.distance:
            break
        best = search.turn(problem.zero, nearer, None)
    Z = best.distance * best.direction
    distance = structure.distance(Z)
    proven = replace(goal, rtol=Goal.rtol) == Goal()
    bound = radius_bound(problem, np.array([hit.nu for hit in hits])) if proven else None
    bound = None if bound is None else min(structure.seen(bound, Z), distance)
    return Outcome(problem.model_at(Z), distance, bound, found, best.nu)
