"""Trying mutants, each in processes of its own."""

import multiprocessing
import os
import resource
import signal
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from enum import Enum
from functools import partial
from typing import TypeVar

from validation.mutation.analyses import changes_a_number, trace_analyses
from validation.mutation.mutants import Mutant
from validation.mutation.reach import meeting
from validation.mutation.suite import is_caught, trace_tests

Result = TypeVar("Result")

_MOST_BYTES = 6 << 30
_MOST_SECONDS = 1800  # for a process, until an analysis or a test sets a shorter limit
_SLOW_IMPORTS = ["pandas", "scipy.stats", "statsmodels.api", "sklearn.ensemble", "formulaic"]


class Verdict(Enum):
    NOT_COUNTED = "changes no number, or crashes"
    CAUGHT = "caught"
    SURVIVED = "SURVIVED"


class Judge:
    """It first runs the analyses and the tests without a fault, to learn what each reaches."""

    def __init__(self) -> None:
        os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
        multiprocessing.set_forkserver_preload(_SLOW_IMPORTS)
        cores = os.cpu_count() or 1
        parts = [slice(first, None, cores) for first in range(cores)]
        with ThreadPoolExecutor(cores + 1) as threads:
            analyses = threads.submit(apart, trace_analyses)
            tests = list(threads.map(partial(apart, trace_tests), parts))
        self.analyses, self.outputs = analyses.result()
        self.tests = {name: reach for part in tests for name, reach in part.items()}

    def verdict(self, mutant: Mutant) -> Verdict:
        expected = {name: self.outputs[name] for name in meeting(self.analyses, mutant)}
        try:
            if not expected or not apart(changes_a_number, mutant, expected):
                return Verdict.NOT_COUNTED
            caught = apart(is_caught, mutant, meeting(self.tests, mutant))
        except BrokenProcessPool:  # it never ended, or took the process down
            return Verdict.NOT_COUNTED
        return Verdict.CAUGHT if caught else Verdict.SURVIVED


def apart(function: Callable[..., Result], *arguments: object) -> Result:
    """Call it in a process that has not imported the package."""
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, initializer=_set_limits) as process:
        return process.submit(function, *arguments).result()


def _set_limits() -> None:
    signal.alarm(_MOST_SECONDS)
    resource.setrlimit(resource.RLIMIT_DATA, (_MOST_BYTES, _MOST_BYTES))
