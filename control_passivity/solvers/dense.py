"""Requests on dense models: set up the problem, run it, and account for the result."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
from .defaults import repair_choice, require_feasible, require_stable, unmet_thresholds
from .enforce import enforce, salvage
from .monitor import Interrupted, Monitor
from .problem import Outcome, Plan, Problem
from .request import Answer, Request
from .witness import nearest_limit

#: Relative to the gain, how closely the structure must reproduce the response of `initial`.
INITIAL_RTOL = 1e-6
EARLY = "the run ended early, so a nearer model may exist"


@dataclass(frozen=True, eq=False)
class _Run:
    """One request on one model, in one structure."""

    request: Request
    choice: Choice
    response: Response
    monitor: Monitor

    def problem(self, repair: bool) -> Problem:
        request, choice, response = self.request, self.choice, self.response
        fold = choice.affine and choice.foldable
        if choice.transposed or (response.resolvent.copies > 1 and not fold):
            model = choice.oriented(response.model)
            response = Response(model, Resolvent(model, fold))
        backend, choice = (
            backends.select(request.method),
            replace(choice, resolved=request.resolved),
        )
        structure = build(choice, response, backend, request.kind if repair else None)
        return Problem(response, request.kind, structure, backend, self.monitor)

    def plan(self, problem: Problem) -> Plan:
        request = self.request
        initial = None if request.initial is None else self._coordinates(problem, request.initial)
        return Plan(request.algorithm, initial, request.starts, request.rng)

    def _coordinates(self, problem: Problem, initial: Model | SparseModel) -> Array:
        start = self.choice.oriented(
            initial.dense() if isinstance(initial, SparseModel) else initial
        )
        model = problem.origin.model
        if (start.n, start.D.shape, start.time) != (model.n, model.D.shape, model.time):
            raise OptionError("initial must have the model's states, inputs, outputs and time base")
        change = Change(*(getattr(start, name) - getattr(model, name) for name in "ABCD"))
        Z, given = problem.structure.coordinates(change), Response(start)
        points = (1j + 0.01) * given.resolvent.grid[1:-1]  # off the axis, where a pole may be
        wanted = given.at(np.append(points, np.inf))
        mismatch = problem.response_at(Z).at(np.append(points, np.inf)) - wanted
        if not np.abs(mismatch).max() <= INITIAL_RTOL * np.abs(wanted).max():
            raise OptionError(
                f"initial differs from the model by more than a change of {self.choice.describe()}"
                "; give a start in the same structure and coordinates, or widen perturb"
            )
        return Z

    def answer(self, outcome: Outcome) -> Answer:
        new, monitor = self.choice.oriented(outcome.model), self.monitor
        return Answer(
            new, outcome.distance, outcome.lower_bound, outcome.certificate, outcome.frequency,
            self.choice.describe(), (self.response.model, new),
            monitor.history, monitor.bounds, monitor.eigensolves,
        )  # fmt: skip

    def unchanged(self, certificate: Certificate) -> Answer:
        model = self.choice.oriented(self.response.model)
        return self.answer(Outcome(model, 0.0, 0.0, certificate, certificate.frequency))

    def already_fine(self) -> Certificate | None:
        """The certificate, if no repair is needed. A visible violation saves the eigensolve."""
        response, kind, goal = self.response, self.request.kind, self.request.goal
        nu, values = response.resolvent.grid, response.excess_on_grid(kind)
        if values.max() <= 0:
            nu, values = excess_peaks(response, kind, nu, values, rtol=0.1)
        if values.max() > doubt(response, nu[[values.argmax()]])[0]:
            return None
        if goal.min_radius or unmet_thresholds(response, kind, goal):
            return None
        certificate = certify(response, kind, backends.select(self.request.method))
        self.monitor.eigensolves += certificate.eigensolves
        return certificate if certificate.passive and certificate.margin >= goal.delta else None

    def repaired(self) -> Answer:
        problem, goal = self.problem(repair=True), self.request.goal
        plan = self.plan(problem)
        start = None if plan.initial is None else problem.model_at(plan.initial)
        if start is not None and not assess(start, problem.kind, problem.backend).passive:
            raise PassivityError("initial is not passive; give a passive model, or leave it out")
        try:
            return replace(self.answer(enforce(problem, goal, plan)), size=problem.size)
        except Interrupted as interruption:
            best = salvage(problem, goal)
            if best is None:
                raise ConvergenceError(f"{interruption}; no passive model was found yet") from None
            unchecked = goal.min_radius or goal.theta_A or goal.theta_D
            usable = (
                interruption.stopped and best.certificate.margin >= goal.delta and not unchecked
            )
            reason = None if usable else str(interruption)
            return replace(self.answer(best), early=True, remarks=(EARLY,), unfinished=reason)


def _with_feedthrough_floor(run: _Run, floor: float) -> Answer:
    """The repair in a Frobenius norm that prices D far below C; see `feedthrough_floor`."""
    answer = replace(run, choice=replace(run.choice, floor_D=floor)).repaired()
    unseen = floor * np.linalg.norm(answer.model.D - run.response.model.D)
    if answer.early or unseen <= answer.distance:
        return answer
    # The floor has shaped that answer: D alone does most of the work, which needs no floor.
    try:
        return run.repaired()
    except InfeasibleError:
        return replace(answer, lower_bound=None)


def repair(request: Request, model: Model, monitor: Monitor) -> Answer:
    """Problem 1."""
    response = Response(model)
    require_stable(response)
    choice, note = repair_choice(request, response)
    run = _Run(request, choice, response, monitor)
    if certificate := run.already_fine():
        return run.unchanged(certificate)
    require_feasible(request, choice, response)
    plain = choice.weight == "frobenius" and choice.blocks == "CD" and choice.entries is None
    floor = feedthrough_floor(response.resolvent) if plain and not choice.transposed else 0.0
    return replace(
        _with_feedthrough_floor(run, floor) if floor > 1 else run.repaired(), warning=note
    )


def radius(request: Request, model: Model, monitor: Monitor) -> Answer:
    """Problem 2."""
    perturb = "ABCD" if request.perturb is None else request.perturb
    response, choice = Response(model), choose(model, perturb, request.weight, request.preserve)
    run = _Run(request, choice, response, monitor)
    certificate = assess(model, request.kind, backends.select(request.method))
    monitor.eigensolves += certificate.eigensolves
    if not certificate.passive:
        return run.unchanged(certificate)
    if "A" not in choice.blocks:
        require_stable(response)
    if not sides(response.resolvent).all() or 0 < request.goal.delta >= certificate.margin:
        return run.unchanged(certificate)
    problem = run.problem(repair=False)
    try:
        outcome = nearest_limit(problem, request.goal, run.plan(problem), certificate)
    except Interrupted as interruption:
        message = f"{interruption}; the radius of an unfinished search could be too large"
        raise ConvergenceError(message) from None
    if "A" in choice.blocks and model.n:
        before, after = response.resolvent.decay.min(), Resolvent(outcome.model).decay.min()
        if after <= 1e-6 * before:
            return replace(run.answer(outcome), remarks=("a pole reaches the stability boundary",))
    return run.answer(outcome)
