"""Placebo assignments of a real trial: Angrist and Lavy's 39 unequal schools in 19 matched sets."""

from functools import partial

import numpy as np
import pandas as pd

import clusterfx as cfx
from validation.common import REFERENCE, Runner, Table

FORMULA = "zakaibag ~ treated | pair + lagscore + semarab + semrel"


def _replicate(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    schools = data.groupby("school_id")[["pair", "treated"]].first()
    placebo = schools.groupby("pair")["treated"].transform(rng.permutation)
    data, tables = data.assign(treated=data["school_id"].map(placebo)), []
    for adjust in ("pooled", "interacted"):
        options = {"cluster": "school_id", "adjust": adjust, "variance": "small_sample"}
        fit = cfx.fit(FORMULA, data, "blocked", **options)
        tables.append(fit.effects().assign(effect=adjust, truth=0.0))
    return pd.concat(tables)


def real_trial(run: Runner) -> Table:
    if not (path := REFERENCE / "studies" / "base01.dta").exists():
        return
    rejected = run(partial(_replicate, cfx.read_data(path))).set_index("effect")["power"]
    for adjust, rate in rejected.items():
        yield {"covariates": f"`{adjust}`", "rejected under `small_sample`": f"{rate:.3f}"}
