"""Problem 1: the nearest passive model. Chooses the starts and the solvers, and certifies."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from ..assessment.certificate import Certificate
from ..core.model import Array
from ..core.response import Response
from ..errors import InfeasibleError
from ..structures.preserve import restricted, symmetric_slope
from .anchor import anchor, first_toward
from .constraints import is_stable
from .convex import nearest_convex
from .descent import descend, restore
from .flow import Flow
from .lowrank import Full, LowRank
from .monitor import Interrupted, Monitor
from .outer import iterate
from .problem import Goal, Outcome, Problem
from .requirements import Point, Requirements
from .separation import violated_cuts
from .tracking import TRACKED_STATES

#: Times that a local solver may resume after the certificate has shown it something new.
ATTEMPTS = 8
#: A delta below this part of the largest pole is not approached from a wider margin.
RESOLVABLE = 1e-6


@dataclass(frozen=True, eq=False)
class Plan:
    """How to search: the algorithm, the user's start, and the number and source of starts."""

    algorithm: str = "auto"
    initial: Array | None = None
    starts: int | None = None
    rng: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))

    def direction(self, problem: Problem, Z: Array) -> Full | LowRank:
        """The flow's E for a start Z."""
        E = Z / np.linalg.norm(Z)
        return LowRank.of(E, problem.structure.shape) if self.algorithm == "lowrank" else Full(E)


def _outcome(problem: Problem, Z: Array, bound: float | None, certificate: Certificate) -> Outcome:
    distance = problem.structure.distance(Z)
    bound = None if bound is None else min(problem.structure.seen(bound, Z), distance)
    return Outcome(problem.model_at(Z), distance, bound, certificate, certificate.frequency)


def _meets(requirements: Requirements, Z: Array) -> bool:
    point = requirements(Z)
    return point is not None and not point.shortfall


def _from_affine_part(problem: Problem, goal: Goal) -> Array | None:
    """The optimum over those entries of a non-convex structure that lie in C and D."""
    origin, part = problem.origin, problem.structure.affine_part(problem.origin.model)
    if part is None:
        return None
    pinned = "D" not in part.blocks and not origin.model.time.dt
    try:
        part = restricted(part, [symmetric_slope(origin, problem.kind, np.inf) if pinned else None])
        sub = replace(problem, structure=part, monitor=Monitor())
        Z = nearest_convex(sub, Goal(rtol=max(goal.rtol, 1e-2)))[1].Z
    except (InfeasibleError, Interrupted):
        return None
    problem.monitor.eigensolves += sub.monitor.eigensolves
    return problem.structure.coordinates(part.apply(Z))


def _starts(requirements: Requirements, Z: Array, plan: Plan) -> Iterator[Point]:
    """Points that meet the goal: the user's, Z restored, a convex one, and the anchor's."""
    problem = requirements.problem
    for start in ([] if plan.initial is None else [plan.initial]) + [Z]:
        if point := restore(requirements, start):
            yield point
    linear = None if problem.structure.affine else _from_affine_part(problem, requirements.goal)
    if linear is not None and (point := restore(requirements, linear)):
        yield point
    end = anchor(problem, requirements.goal)
    start = first_toward(Z, end, functools.partial(_meets, requirements))
    if point := restore(requirements, end if start is None else start):
        yield point


def _random_start(requirements: Requirements, Z: Array, plan: Plan) -> Point | None:
    """A point that meets the goal, from a random one about as far from the model as Z."""
    jump = plan.rng.standard_normal(len(Z)) * np.linalg.norm(Z) / np.sqrt(len(Z))
    return restore(requirements, plan.rng.uniform() * Z + jump)


def _certified(
    requirements: Requirements, point: Point | None, enough: float
) -> tuple[Point, Certificate] | None:
    """Descend from a point, and again whenever the certificate finds what the descent missed."""
    problem, goal = requirements.problem, requirements.goal
    for _ in range(ATTEMPTS):
        if point is None:
            break
        point = descend(requirements, point, enough)
        certificate = problem.certify(problem.response_at(point.Z))
        if not certificate.passive or certificate.margin < goal.delta:
            requirements.learn(certificate)
        elif requirements.radius_holds(point.Z):
            return point, certificate
        point = restore(requirements, point.Z)
    return None


def _unreachable(requirements: Requirements) -> InfeasibleError:
    goal, widest = requirements.goal, requirements.widest
    if 0 < widest < goal.delta:
        # Rounded down, so that the figure can be asked for.
        return InfeasibleError(
            f"delta={goal.delta:.6g} is out of reach of this structure; the widest margin found "
            f"is {widest * 0.995:.3g}. Ask for at most that, or let A change too (perturb='ABCD')"
        )
    if goal.delta and requirements.touched:
        return InfeasibleError(
            "every passive model found in this structure touches the limit, as one with D = 0 and "
            "more ports than states must, so its margin is 0; use delta=None, or let D change"
        )
    return InfeasibleError(
        "no model in this structure was found that is passive and meets the other requests; "
        "let more entries change (perturb), ask for less, or give a passive model as initial"
    )


def _by_descent(
    requirements: Requirements, Z: Array, bound: float, plan: Plan
) -> tuple[Array, Certificate]:
    """The best of the descents from each start."""
    problem = requirements.problem
    large = problem.origin.model.n >= TRACKED_STATES
    enough = (1 + requirements.goal.rtol) * bound if large else 0.0
    own = 1 if large or problem.structure.affine else 3
    wanted = plan.starts or own + (plan.initial is not None)
    found = []
    for point in _starts(requirements, Z, plan):
        found += filter(None, [_certified(requirements, point, enough)])
        if len(found) == wanted:
            break
    if not found:
        raise _unreachable(requirements)
    for _ in range(len(found), plan.starts or 0):
        best = min(found, key=lambda each: each[0].length)[0]
        start = _random_start(requirements, best.Z, plan)
        found += filter(None, [_certified(requirements, start, enough)])
    point, certificate = min(found, key=lambda each: each[0].length)
    return point.Z, certificate


def _by_flow(requirements: Requirements, Z: Array, plan: Plan) -> tuple[Array, Certificate]:
    """The paper's two-level method, from the user's start or from our first ones."""
    problem, goal, found = requirements.problem, requirements.goal, []
    flow = Flow(problem, goal, 1)
    starts = [] if plan.initial is None else [plan.initial]
    with problem.monitor.unrecorded():
        own = _starts(requirements, Z, replace(plan, initial=None))
        starts += [point.Z for point in itertools.islice(own, (plan.starts or 1) - len(starts))]
        for _ in range(len(starts), plan.starts or 0) if starts else ():
            if point := _random_start(requirements, starts[0], plan):
                starts.append(point.Z)
    least = RESOLVABLE * problem.origin.model.time.omega(np.array(problem.origin.resolvent.top))
    for start in starts:
        found.append(start)
        if not start.any():
            continue
        state = flow.state(float(np.linalg.norm(start)), plan.direction(problem, start))
        # A margin too small to resolve is met by the least that the flow can hold.
        delta = (
            goal.delta
            if goal.delta > least
            else max(goal.delta, min(state.f, 1e-3 * flow.thresholds.slowest))
        )
        for state, kind in iterate(flow, state, delta):  # noqa: B020
            if state.f >= delta > 0:
                found.append(state.Z)
                problem.offer(state.Z)
            problem.monitor.step(state.eps, state.f, kind)
    for candidate in sorted(found, key=np.linalg.norm):
        certificate = problem.certify(problem.response_at(candidate))
        if certificate.passive and certificate.margin >= goal.delta:
            return candidate, certificate
    if plan.initial is not None:  # the flow could not widen its margin: start from our own
        return _by_flow(requirements, Z, replace(plan, initial=None))
    raise _unreachable(requirements)


def enforce(problem: Problem, goal: Goal, plan: Plan) -> Outcome:
    """The nearest model that meets the goal, with its certificate."""
    Z, bound, certificate = problem.zero, None, None
    if problem.structure.affine:
        quiet = plan.algorithm != "auto"  # the history is then the paper's table
        with problem.monitor.unrecorded(quiet):
            tame, (Z, bound, certificate) = nearest_convex(problem, goal)
        if plan.initial is None:
            problem = tame
        elif tame is not problem:
            Z = problem.structure.coordinates(tame.structure.apply(Z))
        model, resolvent = problem.origin.model, problem.origin.resolvent
        tight = model.n < TRACKED_STATES and goal.delta > RESOLVABLE * model.time.omega(
            np.array(resolvent.top)
        )
        if (
            not (quiet or tight or goal.theta_D or plan.initial is not None)
            and certificate.margin >= goal.delta
        ):
            return _outcome(problem, Z, bound, certificate)
    requirements = Requirements(problem, goal)
    if certificate is not None:
        requirements.tracker.watch(certificate.eigenvalues)
        requirements.touched = not certificate.margin
    if plan.algorithm != "auto":
        Z, last = _by_flow(requirements, Z, plan)
        return _outcome(problem, Z, bound, last)
    convex = (
        None
        if certificate is None or goal.theta_D or certificate.margin < goal.delta
        else (Z, certificate)
    )
    try:
        found = [_by_descent(requirements, Z, bound or 0.0, plan), convex]
    except InfeasibleError:
        if convex is None:
            raise
        found = [convex]
    Z, last = min(filter(None, found), key=lambda each: problem.structure.distance(each[0]))
    return _outcome(problem, Z, bound, last)


def salvage(problem: Problem, goal: Goal) -> Outcome | None:
    """After an interruption: the best certified passive model that can be had at once."""
    monitor = problem.monitor
    if monitor.best is None:

        def passive(Z: Array) -> bool:
            response = problem.response_at(Z)
            return (
                is_stable(response)
                and (violated_cuts(problem, response, np.zeros(0)).excess <= 0).all()
            )

        start = problem.zero if monitor.latest is None else monitor.latest
        end = anchor(problem, goal)
        Z = first_toward(start, end, passive)
        if Z is None:
            return None
        problem.offer(
            Z
            + 0.01
            * min(np.linalg.norm(Z - start) / (np.linalg.norm(end - Z) or 1), 100)
            * (end - Z)
        )
    assert monitor.best is not None
    model, distance = monitor.best
    certificate = problem.certify(Response(model))
    bound = None if monitor.bound is None else min(monitor.bound, distance)
    return (
        Outcome(model, distance, bound, certificate, certificate.frequency)
        if certificate.passive
        else None
    )
