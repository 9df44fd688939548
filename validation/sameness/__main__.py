"""Compare every table and text with another checkout's: `python -m validation.sameness FOLDER`.

The exit status is 1 if a number differs by more than 1e-10, or anything else at all.
"""

import argparse
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from validation.sameness.recording import record

TOLERANCE = 1e-10
HERE = Path(__file__).resolve().parents[2]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.sameness", description=__doc__)
    parser.add_argument("folder", type=Path, help="the other checkout")
    parser.add_argument("word", nargs="?", default="", help="only the analyses that contain it")
    given = parser.parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        now, then = pool.map(record, (HERE, given.folder.resolve()), [given.word] * 2)

    from validation.sameness.outputs import distance  # which imports clusterfx, so not above

    distances = {
        (case, name): distance(now[case].get(name), then[case].get(name))
        for case in now
        for name in now[case] | then[case]
    }
    for (case, name), gap in distances.items():
        if gap > TOLERANCE:
            print(f"{case}: {name} differs by {gap:.2g}")
    largest = max(distances.values())
    print(f"{len(distances):,} results of {len(now)} analyses differ by at most {largest:.2g}.")
    return int(largest > TOLERANCE)


if __name__ == "__main__":
    sys.exit(main())
