"""Finding the reference data, running a scenario, and printing its table."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import clusterfx as cfx

Table = Iterator[dict[str, str]]

_DEFAULT = Path(__file__).resolve().parents[2] / "shared" / "reference"
REFERENCE = Path(os.environ.get("CLUSTERFX_REFERENCE", _DEFAULT))
PAGE = Path(__file__).resolve().parents[1] / "docs" / "validation.md"


def reference(name: str) -> pd.DataFrame | None:
    """A reference file, if it is there."""
    path = REFERENCE / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else None


@dataclass(frozen=True)
class Runner:
    reps: int
    jobs: int

    def __call__(self, replicate: Callable[[np.random.Generator], pd.DataFrame]) -> pd.DataFrame:
        """`replicate` simulates and analyses a study, and returns effects with their `truth`."""
        return cfx.monte_carlo(
            replicate, pd.DataFrame.copy, reps=self.reps, seed=1, n_jobs=self.jobs
        )


def named(table: pd.DataFrame, name: str, truth: Any) -> pd.DataFrame:
    """Rows of effects or means, filed under another name."""
    return table.assign(effect=name, reference=np.nan, truth=truth)


def markdown(rows: list[dict[str, str]]) -> str:
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(list(row.values()) for row in rows)]
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)


def beside(ours: float, published: float | None, digits: int = 3) -> str:
    return f"{ours:z.{digits}f}" + ("" if published is None else f" ({published:g})")


def with_table(page: str, name: str, table: str) -> str:
    start = page.index(mark := f"<!-- {name} -->\n") + len(mark)
    return f"{page[:start]}\n{table}\n\n{page[page.index('<!-- end -->', start) :]}"
