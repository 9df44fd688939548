"""How much faster a large observational fit is with every core than with one.

Run `python benchmarks/cores.py`. It takes about seven minutes.
"""

import warnings
from collections.abc import Callable
from functools import partial

from scale import call_for
from speed import medians
from threadpoolctl import threadpool_limits

import clusterfx as cfx


def on_one_core(call: Callable[[], object]) -> None:
    with threadpool_limits(1):
        call()


def main() -> None:
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    print("| estimator | rows | seconds | on one core | gain |\n|---|--:|--:|--:|--:|")
    for estimator in ("ipw", "dr"):
        for rows in (1_000_000, 10_000_000):
            call = call_for("observational", rows, estimator=estimator)
            shared, alone = medians(call, partial(on_one_core, call), seconds=20)
            cells = f"{rows:,} | {shared:.2f} | {alone:.2f} | {alone / shared:.2f}"
            print(f"| `{estimator}` | {cells} |", flush=True)


if __name__ == "__main__":
    main()
