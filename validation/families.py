"""How often adjusted p-values find an effect that isn't there."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import clusterfx as cfx
from clusterfx.notes import Reporting
from clusterfx.replication import replicates
from clusterfx.results.multiplicity import ADJUSTMENTS
from validation.atlas.features import RECOMMENDED, Shape
from validation.atlas.studies import SIMULATORS
from validation.common import Runner, Table

OUTCOMES = [f"y{number}" for number in range(6)]
_CORRELATION = 0.5
_DRAWS = 199


def _study(design: str, real: int, rng: np.random.Generator) -> Callable[..., cfx.Outcomes]:
    """The first `real` outcomes have an effect. Each has gaps of its own, and the last is 0/1."""
    features = {"clusters": 48, "sizes": "unequal", "effect": "constant", "correlation": 0.15}
    features |= {"outcome": "normal", "recommended": next(iter(RECOMMENDED[design]))}
    features |= {"covariates": "personal"} if design == "observational" else {}
    study = SIMULATORS[design](Shape(design, features), rng)
    data = study.data
    cluster = pd.factorize(data["g"])[0]

    def noise() -> np.ndarray:
        return 0.4 * rng.normal(size=cluster.max() + 1)[cluster] + rng.normal(size=len(data))

    common = np.sqrt(_CORRELATION) * noise() + 0.5 * data["x"]
    for number, name in enumerate(OUTCOMES):
        y = common + np.sqrt(1 - _CORRELATION) * noise() + 0.5 * data["t"] * (number < real)
        y = 1.0 * (y > 0) if name == OUTCOMES[-1] else y
        data[name] = y.mask(rng.random(len(data)) < 0.05)
    formula = f"{' + '.join(OUTCOMES)} ~{study.formula.partition('~')[2]}"
    return partial(cfx.fit, formula, data, **study.options)


def _false_findings(design: str, real: int, rng: np.random.Generator) -> dict[str, float]:
    """For each method, whether any finding is false; or for the last two, the share that are.

    Only the outcomes with no effect are counted as false. The step-down's family is one effect's.
    """
    fit_with = _study(design, real, rng)
    fit = fit_with()
    tables = {name: fit.effects(p_adjust=name) for name in ADJUSTMENTS}
    tables["none"] = tables["holm"].assign(p_adjusted=tables["holm"]["p_value"])
    if design == "blocked":
        fit = fit_with(variance="design")  # the default, whose draws need no refit
    if design in ("blocked", "cre_pps"):
        tables["step-down"] = cfx.randomization_test(fit, reps=_DRAWS, seed=rng)
    rates = {}
    for name, table in tables.items():
        found = table[table["p_adjusted"] <= 0.05]
        false = found["outcome"].isin(OUTCOMES[real:])
        rates[name] = (
            false.sum() / max(len(found), 1) if name in ("fdr", "sharpened") else false.any()
        )
    return rates


def error_rates(run: Runner) -> Table:
    for design in SIMULATORS:
        for real in (0, 3):
            with Reporting() as notes:
                work = partial(_false_findings, design, real)
                found = replicates.run(work, run.reps, 1, run.jobs, "Simulating", notes)
            rates = pd.DataFrame(found).astype(float).mean()
            methods = ["none", *ADJUSTMENTS, "step-down"]
            cells = {name: f"{rates[name]:.3f}" if name in rates else "" for name in methods}
            yield {"design": f"`{design}`", "outcomes with an effect": str(real), **cells}
