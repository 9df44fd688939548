"""How often a shape's intervals miss with no warning, and whether its warnings' advice works."""

import warnings
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import clusterfx as cfx
from clusterfx.notes import Kind, Note
from validation.atlas.shapes import Shape
from validation.atlas.studies import SIMULATORS, Study

MOST_MISSES, MOST_ORDINARY_WARNINGS = 0.07, 0.1

_CAUTIONS = (Kind.INTERVAL, Kind.SUPPORT, Kind.ASSUMPTION)

Row = dict[str, Hashable]


@dataclass
class Record:
    """Counts of studies. Misses are by effect, the test of equal subgroups counting as one."""

    studies: int = 0
    refused: int = 0
    warned: int = 0
    advised: int = 0
    silent: Counter = field(default_factory=Counter)
    remedy: Counter = field(default_factory=Counter)

    @property
    def silent_rate(self) -> float:
        return max(self.silent.values(), default=0) / max(self.studies, 1)

    @property
    def remedy_rate(self) -> float:
        return max(self.remedy.values(), default=0) / max(self.advised, 1)

    def faults(self, shape: Shape, errors: float) -> list[str]:
        """The rates that pass their limit by more than so many Monte Carlo errors."""
        warned = self.warned / max(self.studies, 1) * shape.ordinary
        checks = (
            (
                f"silent misses of {_worst(self.silent)}",
                self.silent_rate,
                MOST_MISSES,
                self.studies,
            ),
            (
                f"the remedy's misses of {_worst(self.remedy)}",
                self.remedy_rate,
                MOST_MISSES,
                self.advised,
            ),
            ("warnings", warned, MOST_ORDINARY_WARNINGS, self.studies),
        )
        return [
            f"{name}: {rate:.3f}"
            for name, rate, limit, count in checks
            if stats.binom.sf(round(rate * count) - 1, count, limit) < stats.norm.sf(errors)
        ]


def _worst(misses: Counter) -> str:
    return max(misses, key=misses.__getitem__, default="")


def simulate(shape: Shape, studies: int, seed: list[int]) -> Record:
    record, rng = Record(), np.random.default_rng(seed)
    with threadpool_limits(1):
        for _ in range(studies):
            study = SIMULATORS[shape.design](shape, rng)
            try:
                said, misses = _analyse(shape, study, {})
            except cfx.ClusterfxError:
                record.refused += 1
                continue
            record.studies += 1
            record.warned += bool(said)
            record.silent.update(_unexcused(misses, said, _CAUTIONS))
            remedies: dict[str, object] = {}
            for note in said:
                if "policy" not in note.remedy:  # another policy has another truth
                    remedies |= note.remedy
            if remedies:
                said, misses = _analyse(shape, study, remedies)
                record.advised += 1
                record.remedy.update(_unexcused(misses, said, (Kind.SUPPORT,)))
    return record


def _analyse(
    shape: Shape, study: Study, remedies: dict[str, object]
) -> tuple[list[Note], dict[str, Row | None]]:
    """The warnings, and by name the rows that miss. A test of subgroups has no one row."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cfx.ClusterfxWarning)
        fit = cfx.fit(study.formula, study.data, **(study.options | remedies))
        table = fit.effects()
        equal = shape.subgroup and not shape.by_size and shape.sizes != "singletons"
        equal = equal and not shape.first_stage
        equal = equal and shape.design != "two_stage" and table["subgroup"].nunique() > 1
        tests = fit.test_subgroups() if equal else pd.DataFrame()
    misses: dict[str, Row | None] = {
        f"the test of {test.effect}": None
        for test in tests[-1:].itertuples()
        if test.p_value < 0.05
    }
    for row in table.itertuples():
        truth = study.truth(row) if row.alpha != row.reference else np.nan
        if truth < row.conf_low or truth > row.conf_high:
            whom = "everyone" if pd.isna(row.subgroup) else row.subgroup
            at = getattr(row, "arm", row.alpha)
            misses[f"{row.effect}({at})[{whom}]".replace("(nan)", "")] = row._asdict()
    return fit._notes.urgent, misses


def _unexcused(
    misses: dict[str, Row | None], said: list[Note], kinds: tuple[Kind, ...]
) -> list[str]:
    """Those that no warning of these kinds is about.

    A weak first stage is no excuse, as Fieller's interval must hold all the same.
    """
    excuses = [note for note in said if note.kind in kinds and not _of_first_stage(note)]
    return [
        name
        for name, row in misses.items()
        if not any(row is None or note.concerns(row) for note in excuses)
    ]


def _of_first_stage(note: Note) -> bool:
    effects = [effect for rows in note.about for effect in rows.effects or ["any"]]
    return all(effect.startswith("complier") for effect in effects)
