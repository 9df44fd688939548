"""Which of the package's lines an analysis or a test runs, so that a mutant meets only those."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from coverage import Coverage

from validation.mutation.mutants import ROOT, Mutant


@dataclass
class Reach:
    lines: dict[str, set[int]] = field(default_factory=dict)  # by the file's full name
    seconds: float = 0.0

    def meets(self, mutant: Mutant) -> bool:
        run = self.lines.get(str(ROOT / mutant.path), set())
        return bool(run if mutant.lines is None else run & mutant.lines)

    @contextmanager
    def tracing(self) -> Iterator[None]:
        coverage = Coverage(data_file=None, config_file=False, include=[f"{ROOT}/clusterfx/*"])
        coverage.set_option("run:disable_warnings", ["no-data-collected"])
        started = time.perf_counter()
        try:
            with coverage.collect():
                yield
        finally:
            self.seconds = time.perf_counter() - started
            run = coverage.get_data()
            self.lines = {file: set(run.lines(file) or ()) for file in run.measured_files()}


def meeting(reaches: dict[str, Reach], mutant: Mutant) -> list[str]:
    """The names of those that run the mutant's line, the quickest first."""
    names = [name for name, reach in reaches.items() if reach.meets(mutant)]
    return sorted(names, key=lambda name: reaches[name].seconds)
