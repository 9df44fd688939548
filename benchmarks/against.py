"""Time and memory against another checkout, such as the latest release's.

Run `python benchmarks/against.py FOLDER [WORD]`. Each side runs in its own process, and they take
turns on one core. The exit status is 1 if this checkout takes over 10% more of either.
"""

import multiprocessing
import sys
import time
import warnings
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parents[1]


def serve(root: str, connection: "multiprocessing.connection.Connection") -> None:
    """Go through the speed benchmarks, and run each for as long as the other end asks."""
    sys.path.insert(0, root)
    from scale import peak_megabytes
    from speed import cases
    from threadpoolctl import threadpool_limits

    import clusterfx as cfx

    threadpool_limits(1)  # idle threads spin, and would slow the other side
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    for name, call, _, _ in cases():
        connection.send(name)
        while request := connection.recv():
            start = time.perf_counter()
            try:
                found = peak_megabytes(call) if request == "memory" else call()
            except (cfx.ClusterfxError, AttributeError):  # what that version doesn't have
                connection.send(np.nan)
                continue
            connection.send(found if request == "memory" else time.perf_counter() - start)
    connection.send(None)


def main(other: str, word: str = "") -> int:
    context, ends, missed = multiprocessing.get_context("spawn"), [], False
    for root in (str(HERE), other):
        ours, theirs = context.Pipe()
        context.Process(target=serve, args=(root, theirs), daemon=True).start()
        ends.append(ours)

    def ask(request: str) -> np.ndarray:
        return np.array([end.send(request) or end.recv() for end in ends])

    print("| work | time | memory |\n|---|--:|--:|")
    while name := [end.recv() for end in ends][0]:  # noqa: RUF015
        if word in name and np.isfinite(ask("time")).all():
            seconds = np.median([ask("time") for _ in range(21)], axis=0)
            ratios = [here / there for here, there in (seconds, ask("memory"))]
            print(f"| {name} | {ratios[0]:.2f} | {ratios[1]:.2f} |", flush=True)
            missed |= max(ratios) > 1.1
        for end in ends:
            end.send(None)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
