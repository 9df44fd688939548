"""How often a shape's intervals miss with no warning, and whether its warnings' advice works."""

import re
import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from threadpoolctl import threadpool_limits

import clusterfx as cfx
from validation.atlas.shapes import Shape
from validation.atlas.studies import SIMULATORS, Study

MOST_MISSES, MOST_ORDINARY_WARNINGS = 0.07, 0.1

_TOO_FEW = re.compile("too few|handful")
_CAUTION = re.compile(f"{_TOO_FEW.pattern}|too narrow|trusted|unreliable|biased|wild|suspicion")
_REMEDY = re.compile('(variance="small_sample"|estimator="hajek"|weighting="count")')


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
            record.silent.update(name for name, whom in misses if not _heard(_CAUTION, said, whom))
            remedies = dict(re.findall(r'(\w+)="(\w+)"', " ".join(_REMEDY.findall(" ".join(said)))))
            if "weighting" in remedies and study.options.get("estimator") == "dr_picov":
                remedies["estimator"] = "dr"
            if remedies:
                said, misses = _analyse(shape, study, remedies)
                record.advised += 1
                record.remedy.update(
                    name for name, whom in misses if not _heard(_TOO_FEW, said, whom)
                )
    return record


def _analyse(shape: Shape, study: Study, remedies: dict[str, Any]) -> tuple[list[str], list[Any]]:
    """The warnings, and the effects that miss, each with its population."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = cfx.fit(study.formula, study.data, **(study.options | remedies))
        first = " ".join(str(w.message) for w in caught)
        table = fit.effects()
        equal = shape.subgroup and not shape.by_size and shape.sizes != "singletons"
        equal = equal and not shape.first_stage
        equal = equal and shape.design != "two_stage" and table["subgroup"].nunique() > 1
        tests = fit.test_subgroups() if equal else pd.DataFrame()
    misses = [
        (f"the test of {t.effect}", None) for t in tests[-1:].itertuples() if t.p_value < 0.05
    ]
    for row in table.itertuples():
        truth = study.truth(row) if row.alpha != row.reference else np.nan
        if truth < row.conf_low or truth > row.conf_high:
            whom = "everyone" if pd.isna(row.subgroup) else row.subgroup
            whom = None if row.effect == "ate_poststratified" else whom
            at = getattr(row, "arm", row.alpha)
            misses.append((f"{row.effect}({at})[{whom}]".replace("(nan)", ""), whom))
    return [note for note in fit.notes if note in first], misses


def _heard(kind: re.Pattern[str], said: list[str], whom: str | None) -> bool:
    """Whether a warning of this kind is about that population. One that names none is about all."""
    for text in filter(kind.search, said):
        if "first stage" in text:  # Fieller's interval must hold all the same
            continue
        named = re.findall(r"'(everyone|common|rare)'|\[(common|rare)\]", text)
        named = {a or b for a, b in named} | set(["everyone"] * bool(re.search(r"(\)|ate)'", text)))
        if whom is None or not named or whom in named or re.search(r"\d more", text):
            return True
    return False
