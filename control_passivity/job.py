"""One call's way from the user's objects and options to a request, and from the answer back."""

from __future__ import annotations

import copy
import numbers
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import control as ct
import numpy as np
from control.exception import ControlArgument

from . import backends, interop
from .core.kinds import Kind, kind_named
from .core.model import Model
from .core.response import Response
from .errors import ConvergenceError, OptionError, PassivityError
from .interop.scikit_rf import lossless_part, with_proportional
from .interop.source import Source
from .plotting import Plotted
from .progress import progress_bar
from .results import NearestSystem, report_of
from .solvers.defaults import require_stable
from .solvers.monitor import Step
from .solvers.problem import Goal
from .solvers.request import Answer, Request
from .structures.weights import Band, Samples, Weight

#: A smaller gap than this drowns in the rounding of the multipliers.
LEAST_RTOL = 1e-9
INDEFINITE = "the term proportional to s is not symmetric positive semidefinite"


def read(model: Any, kind: str | None) -> tuple[Source, Kind]:
    """The model and the kind of passivity that is meant for it."""
    source = interop.read(model)
    chosen = kind_named(("S" if source.fit else "Y") if kind is None else kind)
    chosen.check_ports(*source.model.D.shape)
    if source.proportional is not None and chosen.bound:
        raise PassivityError(
            "the fit has a term proportional to s, so it is improper and its gain is unbounded; "
            "fit S with fit_proportional=False, or pass kind='Y' or kind='Z' if it is one of those"
        )
    return source, chosen


def _size(name: str, value: Any) -> float | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ControlArgument(f"{name} must be a number, not {value!r}")
    if not 0 <= float(value) < np.inf:
        raise OptionError(f"{name} must be finite and not negative, but it is {value}")
    return float(value)


def _count(name: str, value: Any) -> int | None:
    if value is not None and (
        isinstance(value, bool) or not isinstance(value, numbers.Integral) or value < 1
    ):
        raise OptionError(f"{name} must be a positive integer, not {value!r}")
    return None if value is None else int(value)


def _weight(weight: Any, model: Any) -> str | Weight | None:
    if weight is None or isinstance(weight, Band | Samples):
        return weight
    if isinstance(weight, str) and weight.lower() in ("gramian", "frobenius"):
        return weight.lower()
    if not isinstance(weight, ct.StateSpace | ct.TransferFunction):
        raise OptionError(
            f"unknown weight {weight!r}; use 'gramian', 'frobenius', a Band, Samples or a "
            "python-control system"
        )
    system = interop.read(weight).model
    assert isinstance(system, Model)
    if system.n and system.time != model.time and not (weight.dt is True and model.time.dt):
        raise OptionError("the weighting system must have the model's time base")
    response = Response(replace(system, time=model.time))
    require_stable(response, "the weighting system")
    return response


def _generator(rng: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(0 if rng is None else copy.deepcopy(rng))
    except (TypeError, ValueError):
        raise OptionError(f"rng must be a seed or a numpy.random.Generator, not {rng!r}") from None


def _request(source: Source, kind: Kind, options: dict[str, Any]) -> Request:
    sizes = {
        name: _size(name, options.get(name))
        for name in ("delta", "rtol", "theta_A", "theta_D", "min_radius")
    }
    rtol = Goal.rtol if sizes["rtol"] is None else sizes["rtol"]
    if not LEAST_RTOL <= rtol <= 1:
        raise OptionError(f"rtol must be between {LEAST_RTOL:g} and 1, not {rtol:g}")
    goal = Goal(
        sizes["delta"] or 0.0, rtol, sizes["theta_A"], sizes["theta_D"], sizes["min_radius"] or 0.0
    )
    if np.isinf(kind.room(goal.theta_D or 0.0)):
        raise OptionError("theta_D bounds I - D'D from below, so it cannot exceed 1")
    if options["algorithm"] not in ("auto", "flow", "lowrank"):
        raise OptionError(
            f"unknown algorithm {options['algorithm']!r}; use 'auto', 'flow' or 'lowrank'"
        )
    if options["algorithm"] != "auto" and goal.min_radius:
        raise OptionError("min_radius needs algorithm='auto'; the flow follows only the margin")
    if options["callback"] is not None and not callable(options["callback"]):
        raise ControlArgument("callback must be a function of one step")
    backends.select(options["method"])
    initial = options["initial"]
    initial = initial.system if isinstance(initial, NearestSystem) else initial
    return Request(
        source.model, kind, goal, options["perturb"], _weight(options["weight"], source.model),
        options["preserve"], options["algorithm"],
        None if initial is None else interop.read(initial).model,
        _count("starts", options["starts"]), _generator(options["rng"]), options["method"],
        _count("maxiter", options["maxiter"]), source.fit, source.samples,
    )  # fmt: skip


@dataclass(frozen=True, eq=False)
class Job:
    """A call of Problem 1 (`repairs`) or Problem 2. `given` is the model before any preparation."""

    given: Source
    source: Source
    request: Request
    options: dict[str, Any]
    repairs: bool

    @classmethod
    def of(cls, model: Any, options: dict[str, Any], repairs: bool) -> Job:
        given, kind = read(model, options["kind"])
        name = options["name"]
        if name is not None and (not isinstance(name, str) or "." in name):
            raise OptionError(f"name must be a string without dots, not {name!r}")
        source = given
        lossless = None if given.proportional is None else lossless_part(given.proportional)
        if lossless is not None and repairs:
            free = all(options[name] is None for name in ("perturb", "weight", "preserve"))
            source = with_proportional(given, lossless, compensate=free)
        return cls(given, source, _request(source, kind, options), options, repairs)

    def run(
        self, solve: Callable[[Request, list[Callable[[Step], object]]], Answer]
    ) -> NearestSystem:
        """Solve in this process, with the callback and the progress display."""
        with progress_bar(self.options["progress"], self.source.name) as advance:
            observers = [lambda step: advance(f"{step.kind}, distance {step.eps:.6g}")]
            answer = solve(self.request, observers + list(filter(None, [self.options["callback"]])))
        return self.result(answer)

    def _accounted(self, answer: Answer) -> tuple[Answer, list[str]]:
        """The answer with what a fit's proportional term adds to it, and notes for the table."""
        notes = ["the run ended early, so a nearer model may exist"] * answer.early
        old, new = self.given.proportional, self.source.proportional
        if old is None or new is None or lossless_part(old) is None:
            return answer, notes
        if not self.repairs:
            certificate = replace(
                answer.certificate, passive=False, violation=np.inf, reason=INDEFINITE
            )
            unchanged = replace(answer, model=self.given.model, distance=0.0, lower_bound=0.0)
            return replace(unchanged, certificate=certificate), notes
        notes.append("the proportional term was made positive semidefinite")
        samples = self.request.weight or self.request.samples
        if not isinstance(samples, Samples) or not isinstance(self.given.model, Model):
            return replace(answer, lower_bound=None), [*notes, "the distance leaves that out"]
        omega = samples.omega
        change = Response(answer.shown[1])(omega) - Response(self.given.model)(omega)
        change += 1j * omega[:, None, None] * (new - old)
        distance = np.linalg.norm(change * samples.weights[:, None, None]) / np.sqrt(len(omega))
        return replace(answer, distance=float(distance), lower_bound=None), notes

    def result(self, answer: Answer) -> NearestSystem:
        """The answer in the user's types; raises if the run did not finish."""
        answer, notes = self._accounted(answer)
        if answer.note:
            warnings.warn(f"{answer.note}: {answer.structure}", stacklevel=4)
        old, kind, time = self.source.name, self.request.kind, self.source.model.time
        suffix, adjective = (
            ("passivated", "passive") if self.repairs else ("witness", "non-passive")
        )
        name = self.options["name"] or f"{old.replace('.', '_')}${suffix}"
        certificate = answer.certificate
        result = NearestSystem(
            system=self.source.rebuild(answer.model, name),
            distance=float(answer.distance),
            lower_bound=None if answer.lower_bound is None else float(answer.lower_bound),
            margin=certificate.margin,
            frequency=float(time.omega(np.array(answer.frequency))),
            report=report_of(certificate, time, Plotted(name, answer.shown[1], kind)),
            history=answer.history,
            eigensolves=answer.eigensolves,
            method=certificate.method,
            structure=answer.structure,
            _title=f"{old}: nearest {adjective} model ({kind.name.replace('_', ' ')})",
            _before=Plotted(old, answer.shown[0], kind),
            _delta=self.request.goal.delta,
            _bounds=answer.bounds,
            _notes=(*filter(None, [answer.note]), *notes),
        )
        if answer.unfinished:
            raise ConvergenceError(
                f"{answer.unfinished}. The best passive model so far is in .best", result
            )
        return result
