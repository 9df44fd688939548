"""How time and memory grow with the rows.

Run `python benchmarks/scale.py [WORD [TURNS]]`. It takes twenty minutes and about 5 GB. The exit
status is 1 if a target is missed.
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

ROWS = (100_000, 1_000_000, 10_000_000)
CASES = (
    ("observational", {"estimator": "ipw"}),
    ("observational", {"estimator": "dr"}),
    ("observational", {"estimator": "dr", "weighting": "count"}),
    ("two_stage", {}),
    ("blocked", {}),
    ("blocked", {"variance": "hc2"}),
    ("blocked", {"variance": "small_sample"}),
    ("cre_pps", {}),
)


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


def main(word: str = "", turns: str = "9") -> int:
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    missed = False
    print("| analysis | time, 0.1 to 1 | 1 to 10 | memory, 0.1 to 1 | 1 to 10 | GB at 10 |")
    print("|---|--:|--:|--:|--:|--:|")
    for design, options in CASES:
        name = ", ".join(f"`{part}`" for part in (design, *options.values()))
        if word not in name:
            continue
        calls = [call_for(design, rows, **options) for rows in ROWS]
        seconds = medians(*calls, turns=int(turns), seconds=10)
        memory = np.array([peak_megabytes(call) for call in calls])
        slower, larger = seconds[1:] / seconds[:-1], memory[1:] / memory[:-1]
        cells = " | ".join(f"{value:.1f}" for value in (*slower, *larger, memory[-1] / 1e3))
        print(f"| {name} | {cells} |", flush=True)
        missed |= slower.max() > 13 or larger.max() > 11
        missed |= design == "observational" and memory[-1] > 3e3
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
