"""Running seeded replicates, on any number of processes, with the same result."""

import sys
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from clusterfx.errors import (
    ClusterfxError,
    ClusterfxWarning,
    check_count,
    check_number,
    random_generator,
    warn,
)

Work = Callable[[np.random.Generator], Any]


@dataclass(frozen=True)
class Failure:
    message: str


def run(work: Work, reps: int, seed: Any, n_jobs: int, title: str) -> list[Any]:
    """The results of the replicates that succeed. The others are counted in a warning."""
    import joblib
    from tqdm.auto import tqdm

    reps = check_count("reps", reps, 2)
    if check_number("n_jobs", n_jobs) != int(n_jobs) or n_jobs == 0:
        raise ClusterfxError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs}.")
    # Each replicate has its own stream, so that it doesn't matter which process runs it.
    seeds = np.random.SeedSequence(random_generator(seed).integers(2**63, size=2).tolist()).spawn(
        reps
    )
    size = min(-(-reps // 16), 25)
    tasks = (joblib.delayed(_batch)(work, seeds[i : i + size]) for i in range(0, reps, size))
    results: list[Any] = []
    watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    with tqdm(total=reps, desc=title, leave=False, disable=not watched) as bar:
        for batch in joblib.Parallel(int(n_jobs), return_as="generator")(tasks):
            results += batch
            bar.update(len(batch))
    failures = Counter(result.message for result in results if isinstance(result, Failure))
    if failures:
        (cause, count), total = failures.most_common(1)[0], failures.total()
        if total > reps - 2:
            raise ClusterfxError(f"{total} of {reps} replicates failed, most often with {cause}")
        warn(f"{total} of {reps} replicates failed and are left out; {count} of them with {cause}")
    return [result for result in results if not isinstance(result, Failure)]


def _batch(work: Work, seeds: list[np.random.SeedSequence]) -> list[Any]:
    from threadpoolctl import threadpool_limits

    results = []
    # A sum's last digits depend on how many threads share it.
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", ClusterfxWarning)
        for seed in seeds:
            try:
                results.append(work(np.random.default_rng(seed)))
            except Exception as error:
                results.append(Failure(f"{type(error).__name__}: {error}"))
    return results
