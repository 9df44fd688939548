"""How often the interval of `icc` holds the truth."""

import itertools
import warnings

import joblib
import numpy as np

import clusterfx as cfx
from validation.common import Runner, Table

_ICC = 0.05
_RISKS = {"normal": None, "0/1, risk 0.3": 0.3, "0/1, risk 0.1": 0.1, "0/1, risk 0.03": 0.03}


def _covers(clusters: int, cv: float, risk: float | None, seed: int) -> bool:
    rng = np.random.default_rng([clusters, seed])
    sizes = 2 + rng.gamma(1 / cv**2, 28 * cv**2, clusters) if cv else np.full(clusters, 30)
    g = np.repeat(np.arange(clusters), sizes.astype(int))
    if risk is None:
        y = rng.normal(rng.normal(0, np.sqrt(_ICC), clusters)[g], np.sqrt(1 - _ICC))
    else:
        weight = 1 / _ICC - 1
        y = rng.random(len(g)) < rng.beta(risk * weight, (1 - risk) * weight, clusters)[g]
    if np.ptp(1.0 * y) == 0:
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cfx.ClusterfxWarning)
        low, high = cfx.icc("y ~ 1 | g", {"g": g, "y": y}).loc[0, ["conf_low", "conf_high"]]
    return low <= _ICC <= high


def icc_intervals(run: Runner) -> Table:
    for clusters, cv in itertools.product((15, 60), (0, 0.7)):
        row = {"clusters": str(clusters), "cv": f"{cv:g}"}
        for name, risk in _RISKS.items():
            tasks = (joblib.delayed(_covers)(clusters, cv, risk, seed) for seed in range(run.reps))
            row[name] = f"{np.mean(joblib.Parallel(run.jobs)(tasks)):.3f}"
        yield row
