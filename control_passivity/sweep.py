"""Many repairs at once. Only plain requests and answers cross to the workers, since a
StateSpace does not pickle."""

from __future__ import annotations

import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from typing import Any

from control.exception import ControlArgument

from .core.threads import single_thread
from .job import Job
from .options import Options
from .progress import progress_bar
from .results import NearestSystem
from .solvers import dispatch
from .solvers.monitor import Step
from .solvers.request import Answer, Request

Finished = Iterator[tuple[int, Answer | Exception]]


def _work(request: Request, observers: list[Callable[[Step], object]]) -> Answer | Exception:
    try:
        with single_thread():  # the workers fill the cores
            return dispatch.repair(request, observers)
    except Exception as error:
        return error


def _on(executor: Executor, jobs: dict[int, Job]) -> Finished:
    futures: dict[Future[Answer | Exception], int] = {}
    try:
        for k, job in jobs.items():
            try:
                futures[executor.submit(_work, job.request, job.options.observers)] = k
            except Exception as error:
                yield k, error
        for future in as_completed(futures):
            try:
                outcome = future.result()
            except (Exception, CancelledError) as error:
                outcome = error
            yield futures[future], outcome
    finally:
        for future in futures:
            future.cancel()


def _locally(jobs: dict[int, Job], options: Options) -> Finished:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    try:
        pickle.dumps((options.observers, options.perturb))
    except (pickle.PicklingError, AttributeError, TypeError):
        cores = 0  # a lambda cannot go to another process
    if not cores or len(jobs) < 2:
        yield from ((k, _work(job.request, options.observers)) for k, job in jobs.items())
        return
    lost = []
    with ProcessPoolExecutor(min(cores, len(jobs), 61)) as pool:  # 61 is the limit on Windows
        for k, outcome in _on(pool, jobs):
            if isinstance(outcome, BrokenProcessPool):
                lost.append(k)
            else:
                yield k, outcome
    # A worker that dies takes the whole pool with it, so each model left gets one of its own.
    for k in lost:
        with ProcessPoolExecutor(1) as pool:
            yield from _on(pool, {k: jobs[k]})


def run(
    models: Iterable[Any], executor: Executor | None, options: Options
) -> list[NearestSystem | Exception]:
    """For each model, in order, its result or its error."""
    if not isinstance(models, Iterable):
        raise ControlArgument("models must be a list of models; for one model use nearest_passive")
    if hasattr(executor, "get_executor"):  # a Dask client, whose own futures are of another kind
        executor = executor.get_executor()  # type: ignore[union-attr]
    if executor is not None and not hasattr(executor, "submit"):
        raise ControlArgument(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    results: dict[int, NearestSystem | Exception] = {}
    jobs: dict[int, Job] = {}
    for k, model in enumerate(models):
        try:
            jobs[k] = Job.of(model, options, repairs=True)
        except Exception as error:
            results[k] = error
    with progress_bar(options.progress, "passivating", len(jobs)) as advance:
        for k, outcome in _locally(jobs, options) if executor is None else _on(executor, jobs):
            try:
                results[k] = (
                    outcome if isinstance(outcome, BaseException) else jobs[k].result(outcome)
                )
            except Exception as error:
                results[k] = error
            advance("")
    return [results[k] for k in sorted(results)]
