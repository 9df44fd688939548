"""A grid of plans, against statsmodels solving one at a time: `python benchmarks/planning.py`.

The exit status is 1 if the target is missed.
"""

import itertools
import sys
import warnings
from functools import partial

import numpy as np
from speed import medians
from statsmodels.stats.power import TTestIndPower

import clusterfx as cfx

GRID = {
    "difference": np.linspace(0.1, 0.55, 10),
    "size": np.arange(10, 101, 10),
    "icc": np.linspace(0.02, 0.2, 10),
}
DESIGNS = {"blocked": {}, "cre_pps": {}, "two_stage": {"alpha": [0, 0.5]}}
TARGET = 0.1


def one_at_a_time() -> None:
    """The same trials, as t tests of their clusters' means."""
    solver = TTestIndPower()
    for difference, size, icc in itertools.product(*GRID.values()):
        solver.solve_power(difference / np.sqrt(icc + (1 - icc) / size), alpha=0.05, power=0.8)


def main() -> int:
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    grids = [partial(cfx.power, name, power=0.8, **GRID, **own) for name, own in DESIGNS.items()]
    *ours, theirs = 1e3 * medians(*grids, one_at_a_time, turns=3)
    print("| 1,000 plans | ms | `solve_power`, ms | ratio | target |\n|---|--:|--:|--:|--:|")
    for name, own in zip(DESIGNS, ours):
        print(f"| `{name}` | {own:.0f} | {theirs:.0f} | {own / theirs:.3f} | {TARGET} |")
    return int(max(ours) > TARGET * theirs)


if __name__ == "__main__":
    sys.exit(main())
