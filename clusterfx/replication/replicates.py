"""Running seeded replicates, on any number of processes, with the same result."""

import functools
import math
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, Seed, check_count, check_number, random_generator
from clusterfx.notes import Notes, Reporting
from clusterfx.numerics.progress import progress
from clusterfx.replication.checks import note_failures

Task = TypeVar("Task")
Output = TypeVar("Output")


@dataclass(frozen=True)
class Failure:
    message: str


def check_jobs(n_jobs: int) -> int:
    if check_number("n_jobs", n_jobs) != int(n_jobs) or n_jobs == 0:
        raise ClusterfxError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs}.")
    return int(n_jobs)


def check_reps(reps: int) -> int:
    reps = check_count("reps", reps, 2)
    limits.require_within(reps, limits.REPLICATES, "reps", "Ten thousand are enough for most uses.")
    return reps


def streams(seed: Seed, count: int) -> list[np.random.SeedSequence]:
    """Each task has its own, so that it doesn't matter which process runs it."""
    entropy = random_generator(seed).integers(2**63, size=2).tolist()
    return np.random.SeedSequence(entropy).spawn(count)


def in_parallel(
    work: Callable[[Task], Output], tasks: Sequence[Task], n_jobs: int, title: str
) -> list[Output]:
    """`work` of each task, in order, with a progress bar in a terminal or a notebook."""
    import joblib
    from threadpoolctl import threadpool_limits

    try:
        parallel = joblib.Parallel(n_jobs, return_as="generator")
    except ValueError:  # the multiprocessing backend, which can't pickle a lambda either
        parallel = joblib.Parallel(n_jobs)
        work = joblib.wrap_non_picklable_objects(work)
    size = min(math.ceil(len(tasks) / 16), 25)
    starts = range(0, len(tasks), size)
    batches = (joblib.delayed(_run_batch)(work, tasks[i : i + size]) for i in starts)
    outputs = []
    # Threads that overlap can leave a library's filters, or BLAS's limit, behind them.
    with warnings.catch_warnings(), threadpool_limits(1), progress(len(tasks), title) as bar:
        for batch in parallel(batches):
            outputs += batch
            bar.update(len(batch))
    return outputs


def run(
    work: Callable[[np.random.Generator], Output],
    reps: int,
    seed: Seed,
    n_jobs: int,
    title: str,
    notes: Notes,
) -> list[Output]:
    """The results of the replicates that succeed. The others are counted in a note."""
    reps = check_reps(reps)
    n_jobs = check_jobs(n_jobs)
    results = in_parallel(functools.partial(_attempt, work), streams(seed, reps), n_jobs, title)
    causes = Counter(result.message for result in results if isinstance(result, Failure))
    if failed := causes.total():
        cause, count = causes.most_common(1)[0]
        if failed > reps - 2:
            raise ClusterfxError(f"{failed} of {reps} replicates failed, most often with {cause}")
        note_failures(failed, reps, cause, count, notes)
    return [result for result in results if not isinstance(result, Failure)]


def _attempt(
    work: Callable[[np.random.Generator], Output], seed: np.random.SeedSequence
) -> Output | Failure:
    try:
        return work(np.random.default_rng(seed))
    except Exception as error:
        return Failure(f"{type(error).__name__}: {error}")


def _run_batch(work: Callable[[Task], Output], tasks: Sequence[Task]) -> list[Output]:
    from threadpoolctl import threadpool_limits

    # A sum's last digits depend on how many threads share it.
    with Reporting(silent=True), threadpool_limits(1):
        return [work(task) for task in tasks]
