"""How time and memory grow with the rows.

Run `python benchmarks/scale.py`. It takes a few minutes and about 5 GB. The exit status is 1 if a
target is missed.
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import workloads
from speed import medians

import clusterfx as cfx

ROWS = (200_000, 2_000_000)


def peak_megabytes(call: Callable[[], object]) -> float:
    """The most that Python and NumPy held at once, beyond what they held before."""
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def call_for(design: str, rows: int, **options: object) -> Callable[[], object]:
    if design == "observational":
        return partial(
            workloads.effects, workloads.observational(np.full(rows // 20, 20)), **options
        )
    return partial(workloads.trial_effects, workloads.trial(design, rows), design, **options)


def main() -> int:
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    missed = False
    print("| ten times the rows | time (target 13) | memory (target 11) |\n|---|--:|--:|")
    for design, options in (
        ("observational", {"estimator": "ipw"}),
        ("observational", {"estimator": "dr"}),
        ("two_stage", {}),
        ("blocked", {}),
        ("blocked", {"variance": "hc2"}),
        ("cre_pps", {}),
    ):
        calls = [call_for(design, rows, **options) for rows in ROWS]
        seconds, memory = medians(*calls), [peak_megabytes(call) for call in calls]
        ratios = seconds[1] / seconds[0], memory[1] / memory[0]
        name = ", ".join(f"`{word}`" for word in (design, *options.values()))
        print(f"| {name} | {ratios[0]:.1f} | {ratios[1]:.1f} |", flush=True)
        missed |= ratios[0] > 13 or ratios[1] > 11
    print("\n| ten million rows in clusters of 20 | GB beyond the data (target 3) |\n|---|--:|")
    for estimator in ("ipw", "dr"):
        peak = peak_megabytes(call_for("observational", 10_000_000, estimator=estimator)) / 1e3
        print(f"| `{estimator}` | {peak:.2f} |", flush=True)
        missed |= peak > 3
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
