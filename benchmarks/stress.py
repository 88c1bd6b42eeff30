"""Repair many generated models, and have an independent check judge each result.

    python benchmarks/stress.py [--count 2000] [--first 0]

Exits with 1 if a result is rejected, an error is not the package's own, or under 99.5% are solved.
"""

from __future__ import annotations

import argparse
import collections
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import generators
import numpy as np
import oracle
from threadpoolctl import threadpool_limits

import control_passivity as ctp

SOLVED = 0.995


def attempt(seed: int) -> tuple[str, float, float, str]:
    """The outcome for one model, its gap, the seconds it took, and a description."""
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", message="D (itself|is on)")
        model, kind, dt, text = generators.random_model(seed)
        # Every fourth model must also get a margin, a part of its slowest decay rate.
        # With D = 0 and more ports than states there is none.
        plain = seed % 4 or (text.startswith("collocated") and len(model[3]) > len(model[0]))
        delta = None if plain else -0.05 * oracle.poles(model, dt).real.max()
        text = f"seed {seed}: {text}" + ", with delta" * bool(delta)
        start = time.perf_counter()
        try:
            result = ctp.nearest_passive((*model, dt), delta, kind=kind)
        except Exception as error:
            outcome = "unsolved" if isinstance(error, ctp.PassivityError) else "raw error"
            return outcome, np.nan, time.perf_counter() - start, f"{text}: {error!r}"
        seconds = time.perf_counter() - start
        gap = (
            result.distance / result.lower_bound - 1 if result.lower_bound and not delta else np.nan
        )
        passive = oracle.is_passive(result.system[:4], kind, dt)
        return "solved" if passive else "rejected", gap, seconds, text


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    arguments = parser.parse_args()
    tally, gaps, times = collections.Counter[str](), [], []
    with ProcessPoolExecutor() as pool:
        seeds = range(arguments.first, arguments.first + arguments.count)
        for outcome, gap, seconds, text in pool.map(attempt, seeds):
            tally[outcome] += 1
            gaps.append(gap)
            times.append(seconds)
            if outcome != "solved" or gap > 5e-3 or seconds > 10:
                print(f"{outcome}, gap {gap:.1e}, {seconds:.1f} s, {text}", flush=True)
    print(
        ", ".join(
            f"{tally[name]} {name}" for name in ("solved", "unsolved", "rejected", "raw error")
        )
    )
    print(f"gap without delta: median {np.nanmedian(gaps):.2%}, largest {np.nanmax(gaps):.2%}")
    print(f"seconds per model: median {np.median(times):.3f}, largest {max(times):.1f}")
    return int(
        tally["rejected"] + tally["raw error"] > 0 or tally["solved"] < SOLVED * arguments.count
    )


if __name__ == "__main__":
    raise SystemExit(main())
