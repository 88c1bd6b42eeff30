"""The structure that a request gets by default, and the requests that no structure can meet."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..assessment.axis import listed, sides
from ..core.kinds import Kind
from ..core.model import Model
from ..core.response import ROUNDING, Response
from ..errors import InfeasibleError, PassivityError, UnstableSystemError
from ..structures.choose import RECIPROCAL, Choice, choose, measures_feedthrough
from ..structures.weights import Band, Samples
from .request import Request


def require_stable(response: Response, what: str = "A") -> None:
    """Raise unless every pole is strictly inside the stability region."""
    resolvent = response.resolvent
    outside = sides(resolvent) <= 0
    if outside.any():
        region = "inside the unit circle" if resolvent.time.dt else "in the open left half-plane"
        poles = listed(resolvent.time.dc + resolvent.poles[outside])
        raise UnstableSystemError(
            f"{what} is not asymptotically stable: the poles at {poles} are not {region}. "
            "Move them there, or split them off, first"
        )


def feedthrough_violation(model: Model, kind: Kind) -> float | None:
    """The excess of D, if D leaves no room for any dynamics.

    In discrete time D is the mean of H over the circle, so even a D on the limit leaves none.
    """
    excess = float(kind.excess(model.D[None])[0])
    rounding = ROUNDING * np.linalg.norm(model.D)
    return excess if (excess >= -rounding if model.time.dt else excess > rounding) else None


def repair_choice(request: Request, response: Response) -> tuple[Choice, str | None]:
    """What a repair changes, and a note if a violating D has decided that."""
    model, perturb, weight = response.model, request.perturb, request.weight
    note, linear = (
        None,
        perturb is None or (isinstance(perturb, str) and "A" not in perturb.upper()),
    )
    if weight is None and request.samples is not None and linear and perturb not in ("BC", "BCD"):
        weight = request.samples
    if perturb is None:
        perturb = (
            "CD"
            if isinstance(weight, Band | Samples) and measures_feedthrough(weight, model)
            else "C"
        )
        violation = feedthrough_violation(model, request.kind)
        if perturb == "C" and violation is not None:
            if weight is None and model.time.dt:
                weight = "gramian"
            elif weight is None:
                weight = Band(0.0, response.resolvent.top) if model.n else "frobenius"
            if measures_feedthrough(weight, model):
                perturb, note = "CD", f"{_blame(violation)}, so D changes too"
    choice = choose(model, perturb, weight, request.preserve)
    if "reciprocity" in choice.preserve and not response.is_reciprocal(RECIPROCAL):
        raise PassivityError(
            "preserve='reciprocity' needs a reciprocal model, and this H is not symmetric; "
            "symmetrize the model or its data first, or leave the option out"
        )
    # For the copies of one system the optimum is reciprocal anyway, and knowing it saves work.
    free = (
        response.resolvent.copies > 1
        and choice.entries is None
        and choice.foldable
        and "C" in choice.blocks
    )
    free &= (
        not (choice.transposed or request.goal.min_radius or request.initial)
        and request.algorithm == "auto"
    )
    if (
        choice.affine
        and (request.fit or free)
        and response.is_reciprocal(RECIPROCAL if request.fit else 1e-11)
    ):
        choice = replace(choice, preserve=choice.preserve | {"reciprocity"})
    return choice, note and f"{note}: {choice.describe()}"


def _blame(violation: float) -> str:
    if violation > 0:
        return f"D itself violates passivity (by {violation:.3g})"
    return "D is on the passivity limit, which in discrete time leaves no room for any dynamics"


def require_feasible(request: Request, choice: Choice, response: Response) -> None:
    """Raise if a part of the model that stays as it is already breaks the request."""
    model, kind, goal = response.model, request.kind, request.goal
    if "D" not in choice.blocks:
        violation = feedthrough_violation(model, kind)
        if violation is not None:
            raise InfeasibleError(
                f"{_blame(violation)}, and no change of the other matrices can repair that; leave "
                "perturb and weight at their defaults, or use perturb='CD' with a Band or Samples"
            )
        if goal.theta_D and -kind.excess(model.D[None])[0] < kind.room(goal.theta_D):
            raise InfeasibleError("D does not meet theta_D and may not change; add D to perturb")
    slowest = response.resolvent.decay_rates.min(initial=np.inf)
    if "A" not in choice.blocks and slowest < (goal.theta_A or 0.0):
        raise InfeasibleError(
            f"the slowest pole decays at {slowest:.6g}, below theta_A, and A may not change; "
            "add A to perturb"
        )
    if "dc" in choice.preserve:
        H, tolerance = response.accurate(np.zeros(1), kind)
        excess = kind.excess(H)[0]
        if excess > tolerance[0]:
            raise InfeasibleError(
                f"the DC value itself violates passivity (by {excess:.3g}), so it cannot be "
                "preserved; leave out preserve='dc'"
            )
        if excess >= -tolerance[0] and goal.delta:
            raise InfeasibleError(
                "the DC value is on the passivity limit, so preserving it leaves a margin of 0; "
                "use delta=None, or leave out preserve='dc'"
            )
