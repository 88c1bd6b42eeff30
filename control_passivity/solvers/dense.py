"""Requests on dense models: set up the problem, run it, and account for the result."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .. import backends
from ..assessment.axis import assess, sides
from ..assessment.certificate import Certificate, certify, doubt
from ..assessment.peaks import excess_peaks
from ..core.model import Array, Change, Model
from ..core.resolvent import Resolvent
from ..core.response import Response
from ..core.sparse import SparseModel
from ..errors import ConvergenceError, InfeasibleError, OptionError, PassivityError
from ..structures.choose import Choice, build, choose
from ..structures.metric import feedthrough_floor
from ..structures.preserve import symmetric_slope
from .defaults import repair_choice, require_feasible, require_stable
from .enforce import enforce, salvage
from .monitor import Interrupted, Monitor
from .problem import Outcome, Plan, Problem
from .request import Answer, Request
from .witness import nearest_limit

#: Relative to the gain, how closely the structure must reproduce the response of `initial`.
INITIAL_RTOL = 1e-6


def _problem(
    request: Request, choice: Choice, response: Response, monitor: Monitor, repair: bool
) -> Problem:
    model = response.model.transposed() if choice.transposed else response.model
    fold = choice.affine and choice.foldable
    if choice.transposed or (response.resolvent.copies > 1 and not fold):
        response = Response(model, Resolvent(model, fold))
    backend = backends.select(request.method)
    structure = build(
        replace(choice, resolved=request.resolved),
        response,
        backend,
        request.kind if repair else None,
    )
    return Problem(response, request.kind, structure, backend, monitor)


def _initial(request: Request, choice: Choice, problem: Problem) -> Array | None:
    """The user's start as a Z."""
    if request.initial is None:
        return None
    start = request.initial.dense() if isinstance(request.initial, SparseModel) else request.initial
    start, model = start.transposed() if choice.transposed else start, problem.origin.model
    if (start.n, start.D.shape, start.time) != (model.n, model.D.shape, model.time):
        raise OptionError("initial must have the model's states, inputs, outputs and time base")
    change = Change(*(getattr(start, name) - getattr(model, name) for name in "ABCD"))
    Z = problem.structure.coordinates(change)
    given = Response(start)
    mismatch = np.abs(problem.response_at(Z)(given.resolvent.grid) - given.on_grid).max()
    if not mismatch <= INITIAL_RTOL * given.gain:
        raise OptionError(
            f"initial differs from the model by more than a change of {choice.describe()}; "
            "give a start in the same structure and coordinates, or widen perturb"
        )
    return Z


def _plan(request: Request, initial: Array | None) -> Plan:
    return Plan(request.algorithm, initial, request.starts, request.rng or np.random.default_rng(0))


def _answer(
    model: Model, outcome: Outcome, choice: Choice, monitor: Monitor, note: str | None = None
) -> Answer:
    new = outcome.model.transposed() if choice.transposed else outcome.model
    return Answer(
        new, outcome.distance, outcome.lower_bound, outcome.certificate, outcome.frequency,
        choice.describe(), (model, new), monitor.history, monitor.bounds, monitor.eigensolves, note,
    )  # fmt: skip


def _unchanged(model: Model, certificate: Certificate, choice: Choice, monitor: Monitor) -> Answer:
    outcome = Outcome(
        model.transposed() if choice.transposed else model,
        0.0,
        0.0,
        certificate,
        certificate.frequency,
    )
    return _answer(model, outcome, choice, monitor)


def _already_fine(request: Request, response: Response, monitor: Monitor) -> Certificate | None:
    """The certificate of a model that needs no repair. A visible violation saves the eigensolve."""
    kind, goal, resolvent = request.kind, request.goal, response.resolvent
    values = kind.excess(response.on_grid)
    nu, worst = resolvent.grid[[values.argmax()]], values.max()
    if worst <= 0:
        peaks = excess_peaks(response, kind, resolvent.grid, values, rtol=0.1)
        nu, worst = peaks.nu[[peaks.value.argmax()]], peaks.value.max()
    if goal.min_radius or worst > doubt(response, nu)[0]:
        return None
    if resolvent.decay_rates.min(initial=np.inf) < (goal.theta_A or 0.0):
        return None
    if goal.theta_D and -kind.excess(response.model.D[None])[0] < kind.room(goal.theta_D):
        return None
    certificate = certify(response, kind, backends.select(request.method))
    monitor.eigensolves += certificate.eigensolves
    return certificate if certificate.passive and certificate.margin >= goal.delta else None


def repair(request: Request, model: Model, monitor: Monitor) -> Answer:
    """Problem 1."""
    response, goal = Response(model), request.goal
    require_stable(response)
    choice, note = repair_choice(request, response)
    if request.algorithm != "auto" and goal.min_radius:
        raise OptionError("min_radius needs algorithm='auto'; the flow follows only the margin")
    certificate = _already_fine(request, response, monitor)
    if certificate is not None:
        return _unchanged(model, certificate, choice, monitor)
    require_feasible(request, choice, response)
    plain = choice.weight == "frobenius" and choice.blocks == "CD" and choice.entries is None
    floor = feedthrough_floor(response.resolvent) if plain and not choice.transposed else 0.0
    if floor <= 1:
        return _repaired(request, choice, response, monitor, note)
    answer = _repaired(request, replace(choice, floor_D=floor), response, monitor, note)
    if answer.early or floor * np.linalg.norm(answer.model.D - model.D) <= answer.distance:
        return answer
    # The floor has shaped that answer: D alone does most of the work, which needs no floor.
    try:
        return _repaired(request, choice, response, monitor, note)
    except InfeasibleError:
        return replace(answer, lower_bound=None)


def _repaired(
    request: Request, choice: Choice, response: Response, monitor: Monitor, note: str | None
) -> Answer:
    model, goal = response.model, request.goal
    problem = _problem(request, choice, response, monitor, repair=True)
    pinned = goal.min_radius and "D" not in choice.blocks and not model.time.dt
    if (
        pinned
        and symmetric_slope(problem.origin, request.kind, np.inf)
        and "reciprocity" not in choice.preserve
    ):
        raise InfeasibleError(
            "with a D that is on the limit for several ports, the radius is always 0; "
            "let D change (perturb), or leave out min_radius"
        )
    initial = _initial(request, choice, problem)
    if (
        initial is not None
        and not assess(problem.model_at(initial), request.kind, problem.backend).passive
    ):
        raise PassivityError("initial is not passive; give a passive model, or leave it out")
    try:
        return _answer(
            model, enforce(problem, goal, _plan(request, initial)), choice, monitor, note
        )
    except Interrupted as interruption:
        best = salvage(problem, goal)
        if best is None:
            raise ConvergenceError(f"{interruption}; no passive model had been found yet") from None
        met = best.certificate.margin >= goal.delta and not (
            goal.min_radius or goal.theta_A or goal.theta_D
        )
        reason = None if interruption.stopped and met else str(interruption)
        return replace(_answer(model, best, choice, monitor, note), unfinished=reason, early=True)


def radius(request: Request, model: Model, monitor: Monitor) -> Answer:
    """Problem 2."""
    choice = choose(
        model,
        "ABCD" if request.perturb is None else request.perturb,
        request.weight,
        request.preserve,
    )
    certificate = assess(model, request.kind, backends.select(request.method))
    monitor.eigensolves += certificate.eigensolves
    if not certificate.passive:
        return _unchanged(model, certificate, choice, monitor)
    response = Response(model)
    if "A" not in choice.blocks:
        require_stable(response)
    if not sides(response.resolvent).all() or (0 < request.goal.delta >= certificate.margin):
        return _unchanged(model, certificate, choice, monitor)
    problem = _problem(request, choice, response, monitor, repair=False)
    plan = _plan(request, _initial(request, choice, problem))
    try:
        return _answer(
            model, nearest_limit(problem, request.goal, plan, certificate), choice, monitor
        )
    except Interrupted as interruption:
        raise ConvergenceError(
            f"{interruption}; the radius of an unfinished search could be too large"
        ) from None
