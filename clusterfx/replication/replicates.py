"""Running seeded replicates, on any number of processes, with the same result."""

import functools
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, check_count, check_number, random_generator
from clusterfx.notes import Kind, Note, Reporting, warn
from clusterfx.numerics.progress import progress

Work = Callable[[np.random.Generator], Any]


@dataclass(frozen=True)
class Failure:
    message: str


def check_jobs(n_jobs: Any) -> int:
    if check_number("n_jobs", n_jobs) != int(n_jobs) or n_jobs == 0:
        raise ClusterfxError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs}.")
    return int(n_jobs)


def check_reps(reps: Any, least: int = 2) -> int:
    reps = check_count("reps", reps, least)
    limits.require_within(reps, limits.REPLICATES, "reps", "Ten thousand are enough for most uses.")
    return reps


def streams(seed: Any, count: int) -> list[np.random.SeedSequence]:
    """Each task has its own, so that it doesn't matter which process runs it."""
    entropy = random_generator(seed).integers(2**63, size=2).tolist()
    return np.random.SeedSequence(entropy).spawn(count)


def in_parallel(
    work: Callable[[Any], Any], tasks: Sequence[Any], n_jobs: int, title: str
) -> list[Any]:
    """`work` of each task, in order, with a progress bar in a terminal or a notebook."""
    import joblib
    from threadpoolctl import threadpool_limits

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend, which can't pickle a lambda either
        parallel, work = joblib.Parallel(n_jobs), joblib.wrap_non_picklable_objects(work)
    size, results = min(-(-len(tasks) // 16), 25), []
    batches = (
        joblib.delayed(_batch)(work, tasks[i : i + size]) for i in range(0, len(tasks), size)
    )
    # Threads that overlap can leave a library's filters, or BLAS's limit, behind them.
    with warnings.catch_warnings(), threadpool_limits(1), progress(len(tasks), title) as bar:
        for batch in parallel(batches):
            results += batch
            bar.update(len(batch))
    return results


def run(work: Work, reps: int, seed: Any, n_jobs: int, title: str) -> list[Any]:
    """The results of the replicates that succeed. The others are counted in a warning."""
    reps, n_jobs = check_reps(reps), check_jobs(n_jobs)
    results = in_parallel(functools.partial(_attempt, work), streams(seed, reps), n_jobs, title)
    failures = Counter(result.message for result in results if isinstance(result, Failure))
    if failures:
        (cause, count), total = failures.most_common(1)[0], failures.total()
        if total > reps - 2:
            raise ClusterfxError(f"{total} of {reps} replicates failed, most often with {cause}")
        warn(
            [
                Note(
                    Kind.SUPPORT,
                    f"{total} of {reps} replicates failed and are left out; "
                    f"{count} of them with {cause}",
                )
            ]
        )
    return [result for result in results if not isinstance(result, Failure)]


def _attempt(work: Work, seed: np.random.SeedSequence) -> Any:
    try:
        return work(np.random.default_rng(seed))
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _batch(work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
    from threadpoolctl import threadpool_limits

    # A sum's last digits depend on how many threads share it.
    with Reporting(silent=True), threadpool_limits(1):
        return [work(task) for task in tasks]
