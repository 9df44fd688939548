"""The limits of docs/limits.md under a cap of 4 GB: the largest request fits, and more is refused.

Run `python benchmarks/refusals.py [WORD]`, on Linux. It takes a few minutes and 1 GB of disk. The
exit status is 1 if a request runs out of memory, or if a refusal takes over 3 seconds.
"""

import bz2
import contextlib
import gzip
import lzma
import multiprocessing
import re
import resource
import sys
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import workloads
from pyarrow import parquet

import clusterfx as cfx
from clusterfx import limits

CAP = 4_000_000_000  # bytes
MOST_SECONDS = 3

Call = Callable[[], object]


def people(rows: int) -> pd.DataFrame:
    """Twenty arms in each of 1,000 subgroups, and two in each cluster of four."""
    rng = np.random.default_rng(0)
    row = np.arange(rows)
    labels = {"arm": row % 20, "s": row // 20 % 1000, "g": row // 4, "t": row % 2, "row": row}
    return pd.DataFrame(labels).assign(x=rng.normal(size=rows), y=rng.normal(size=rows))


def fit(formula: str, design: str = "blocked", rows: int = 80_000, **options: object) -> Call:
    return partial(cfx.fit, formula, people(rows), design, **options)


def observed(sizes: list[int], formula: str = "X1", **options: object) -> Call:
    data = workloads.observational(np.array(sizes)).assign(s=lambda d: d.index % 1000)
    return partial(cfx.fit, f"Y ~ A | group + {formula}", data, "observational", **options)


def after(first: Call, then: Callable[..., object]) -> Call:
    return partial(then, first())


def repeated(opener: Callable[..., object], line: bytes, lines: int) -> Call:
    with opener("table", "wb") as file:
        for _ in range(100):
            file.write(line * (lines // 100 + 1))
    return partial(cfx.read_data, "table")


def zipped() -> Call:
    repeated(open, b"1" * 99 + b"\n", limits.FILE_BYTES // 100)
    with zipfile.ZipFile("table.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.write("table", "table.csv")
    return partial(cfx.read_data, "table.zip")


def sheet() -> Call:
    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1048576"] = 1
    book.save("table.xlsx")
    return partial(cfx.read_data, "table.xlsx")


def columnar(column: pa.Array, groups: int) -> Call:
    table = pa.table({"x": column})
    with parquet.ParquetWriter("table", table.schema, use_dictionary=False) as file:
        for _ in range(groups):
            file.write_table(table)
    return partial(cfx.read_data, "table")


def within() -> Iterator[tuple[str, Callable[[], Call]]]:
    arms = partial(fit, control=0, by="s")
    yield "20 arms by 1,000 subgroups", lambda: arms("y ~ arm")
    yield "the same, with a covariate", lambda: arms("y ~ arm + x", variance="hc1")
    yield "the same, in clusters", lambda: arms("y ~ arm + x", cluster="row")
    yield "a t test of each", lambda: after(arms("y ~ arm"), lambda f: f.t_test(f.params.index))


def beyond() -> Iterator[tuple[str, Callable[[], Call]]]:
    small = [5] * 200
    many = fit("y ~ arm", control=0, by="s")
    curve = observed(small)
    text = (b"1" * 99 + b"\n", limits.FILE_BYTES // 100)
    yield "characters", lambda: fit("y ~ t" + " + x" * 3000)
    yield "brackets", lambda: fit(f"y ~ t + {'(' * 51}x{')' * 51}")
    yield "columns", lambda: fit("y ~ t + C(row)", rows=10**6)
    yield "degree", lambda: fit("y ~ t + poly(x, 101)", rows=10**6)
    yield "power", lambda: fit("y ~ t + (x + s + g + row + arm)**9")
    yield "values", lambda: fit("y ~ t + C(s)", rows=10**6)
    yield "subgroups", lambda: fit("y ~ t", rows=10**6, by="row")
    yield "arms", lambda: fit("y ~ row", rows=10**6, control=0)
    yield "effects", lambda: after(many, lambda f: f.cov_params())
    yield "hypotheses", lambda: after(many, lambda f: f.wald_test(f.params.index))
    grid = np.linspace(0.3, 0.6, 1001)
    yield "band", lambda: after(curve, lambda f: f.effects(alpha=grid, simultaneous=True))
    yield "replicates", lambda: after(curve, partial(cfx.bootstrap, reps=10**6 + 1))
    yield "repeats", lambda: observed(small, estimator="dml", repeats=101)
    yield "joint inclusion", lambda: partial(cfx.joint_inclusion, np.ones(10_001), 10)
    yield "two-stage subgroups", lambda: fit("y ~ t | g", "two_stage", 10**6, by="s")
    yield "sampled subgroups", lambda: fit("y ~ t | row", "cre_pps", 10**6, by="s")
    yield "observed subgroups", lambda: observed([5] * 200_000, by="s")
    robust = {"cluster": "row", "control": 0, "by": "s", "variance": "hc1"}
    yield "robust subgroups", lambda: fit("y ~ arm + x", **robust)
    yield "a cluster", lambda: observed([*small, 20_001], estimator="dr_picov")
    yield "a mixed term", lambda: observed([19_000] * 5, outcome="A + I(X1 * share(A))")
    yield "jackknife", lambda: observed([5] * 2000, "C(s)", variance="small_sample")
    yield "text", lambda: repeated(open, *text)
    yield "lines", lambda: repeated(open, b"1" * 48 + b"\n", limits.FILE_LINES)
    yield "cells", lambda: repeated(open, b"1," * 999 + b"1\n", limits.VALUES // 990)
    yield "gzip", lambda: repeated(partial(gzip.open, compresslevel=1), *text)
    yield "xz", lambda: repeated(partial(lzma.open, preset=0), *text)
    yield "bzip2", bzipped
    yield "zip", zipped
    yield "sheet", sheet
    yield "Parquet", lambda: columnar(pa.array(["1" * 1000] * 10**5), 21)


def bzipped() -> Call:
    stream = bz2.compress((b"1" * 99 + b"\n") * 10**5)
    Path("table").write_bytes(stream * (limits.FILE_BYTES // 10**7 + 1))
    return partial(cfx.read_data, "table")


def attempt(name: str) -> tuple[str, float, float]:
    """How it ended, the seconds that it took, and the process's peak in GB."""
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        call = dict([*within(), *beyond()])[name]()
        resource.setrlimit(resource.RLIMIT_AS, (CAP, CAP))
        start = time.perf_counter()
        try:
            call()
            outcome = "fits"
        except cfx.ClusterfxError as error:
            outcome = (
                str(error) if not re.search(r"\d,000|limit|than 50", str(error)) else "refused"
            )
        except MemoryError:
            outcome = "out of memory"
        seconds = time.perf_counter() - start
    return outcome, seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(word: str = "") -> int:
    wanted = {name: "fits" for name, _ in within()} | {name: "refused" for name, _ in beyond()}
    names = [name for name in wanted if word in name]
    missed = False
    print("| request | outcome | seconds | GB |\n|---|---|--:|--:|")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name, (outcome, seconds, peak) in zip(names, pool.map(attempt, names)):
            print(f"| {name} | {outcome} | {seconds:.1f} | {peak:.2f} |", flush=True)
            missed |= outcome != wanted[name] or (outcome == "refused" and seconds > MOST_SECONDS)
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
