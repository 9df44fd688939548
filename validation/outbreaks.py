"""An arm's own mean, when some clusters have outbreaks and others have none."""

import itertools
import warnings

import joblib
import numpy as np

import clusterfx as cfx
from validation.common import Runner, Table

_HAZARD = 0.1
_OUTCOMES = ("rate(cases, years)", "risk(time, ill, at=1)")


def _truths(variation: float) -> tuple[float, float]:
    """The rate, and the risk by time 1: a gamma mixture of 1 - exp(-hazard)."""
    return _HAZARD, 1 - (1 + _HAZARD * variation**2) ** (-1 / variation**2)


def _study(clusters: int, variation: float, seed: int) -> list[tuple[bool, bool]]:
    """For each outcome, whether the controls' interval holds the truth, and whether it warns."""
    rng = np.random.default_rng([clusters, seed])
    g = np.repeat(np.arange(clusters), rng.integers(40, 120, clusters))
    hazard = _HAZARD * rng.gamma(1 / variation**2, variation**2, clusters)[g]
    years = rng.uniform(0.5, 1.5, len(g))
    falls_ill = rng.exponential(size=len(g)) / hazard
    data = {"g": g, "t": g % 2, "years": years, "cases": rng.poisson(hazard * years)}
    data |= {"time": np.minimum(falls_ill, years), "ill": falls_ill <= years}
    found = []
    for outcome, truth in zip(_OUTCOMES, _truths(variation)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", cfx.SupportWarning)
            fit = cfx.fit(f"{outcome} ~ t", data, "blocked", cluster="g", variance="small_sample")
            low, high = fit.means().loc[0, ["conf_low", "conf_high"]]
        warned = any(warning.category is cfx.SupportWarning for warning in caught)
        found.append((low <= truth <= high, warned))
    return found


def arm_means(run: Runner) -> Table:
    for clusters, variation in itertools.product((20, 60), (0.5, 1, 2)):
        tasks = (joblib.delayed(_study)(clusters, variation, seed) for seed in range(run.reps))
        covered, warned = np.transpose(joblib.Parallel(run.jobs)(tasks))
        row = {"clusters": str(clusters), "variation": f"{variation:g}"}
        for name, own, told in zip(("rate", "risk"), covered, warned):
            row[f"{name}: covers"] = f"{own.mean():.3f}"
            row[f"{name}: warns"] = f"{told.mean():.2f}"
            row[f"{name}: covers or warns"] = f"{(own | told).mean():.3f}"
        yield row
