"""Plant small faults at random, and list those that change a number and that the tests miss."""

import argparse
import os
import random
from concurrent.futures import ThreadPoolExecutor

from validation.mutation.judging import Judge, Verdict
from validation.mutation.mutants import ROOT, Mutant, mutants_of

STATISTICAL = ("designs", "blocks", "inference", "protocol", "replication", "numerics")


def shuffled_mutants(places: list[str], seed: int) -> list[Mutant]:
    """Of these files, and of those in these folders."""
    given = [(ROOT / place).resolve(strict=True) for place in places]
    files = {file for path in given for file in (path.rglob("*.py") if path.is_dir() else [path])}
    names = sorted(file.relative_to(ROOT).as_posix() for file in files)
    mutants = [mutant for name in names for mutant in mutants_of(name)]
    random.Random(seed).shuffle(mutants)
    return mutants


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m validation.mutation", description=__doc__)
    default = [f"clusterfx/{name}" for name in STATISTICAL]
    parser.add_argument("places", nargs="*", default=default, help="files or folders to mutate")
    parser.add_argument("--mutants", type=int, default=100, help="how many must change a number")
    parser.add_argument("--seed", type=int, default=1)
    given = parser.parse_args()

    mutants = shuffled_mutants(given.places, given.seed)
    judge = Judge()
    verdicts = []
    counted = 0
    with ThreadPoolExecutor(os.cpu_count()) as threads:
        for mutant, verdict in zip(mutants, threads.map(judge.verdict, mutants)):
            verdicts.append(verdict)
            if verdict is not Verdict.NOT_COUNTED:
                counted += 1
                print(f"{verdict.value}: {mutant}", flush=True)
            if counted == given.mutants:
                threads.shutdown(cancel_futures=True)
                break
    caught = verdicts.count(Verdict.CAUGHT)
    print(f"Of {len(verdicts)} mutants, {counted} changed a number. The tests caught {caught}.")


if __name__ == "__main__":
    main()
