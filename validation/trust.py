"""Whether the default learner covers or warns, on shapes of confounding that are hard to learn.

Its settings and those of the warning were chosen on `stepped`, and on shapes that are not here.
"""

import warnings
from collections.abc import Callable

import joblib
import numpy as np
import pandas as pd
from scipy.special import expit
from threadpoolctl import threadpool_limits

import clusterfx as cfx
from validation.common import Runner, Table

EFFECT = -0.5

# The number of covariates, and what they add to both the log odds of treatment and the outcome.
SHAPES: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "stepped": (2, lambda x: 1.5 * (x[0] > 0.3) * (x[1] < 0) + 0.6 * np.sin(2 * (x[0] + x[1]))),
    "ridge": (3, lambda x: 1.4 * np.exp(-3 * (x[0] - x[1] ** 2 + 0.7) ** 2)),
    "two of three": (5, lambda x: 1.1 * ((x[:3] > 0.2).sum(axis=0) >= 2) - 0.2 * x[3]),
    "sawtooth": (4, lambda x: 1.2 * (x[0] % 1.3 / 1.3) + 0.4 * np.minimum(x[1], x[2])),
    "band among noise": (10, lambda x: 1.3 * (np.abs(x[0] + x[1]) < 0.6)),
    "linear": (4, lambda x: 0.5 * x[0] - 0.4 * x[1] + 0.2 * x[2]),
}
# Each shape's clusters, and the most studies that are worth its time.
RUNS = [
    *((name, 500, 100) for name in SHAPES),
    ("stepped", 2000, 60),
    ("linear", 100, 200),
]


def _study(name: str, clusters: int, seed: int) -> tuple[float, bool, bool]:
    """The direct effect's t against its truth, whether it is covered, and whether the fit warns."""
    rng = np.random.default_rng([clusters, seed])
    columns, confounding = SHAPES[name]
    g = np.repeat(np.arange(clusters), 10)
    x = rng.normal(size=(columns, len(g)))
    hidden = confounding(x)
    treated = rng.binomial(1, expit(hidden - 0.3 + rng.normal(0, 0.6, clusters)[g]))
    share = (np.bincount(g, treated)[g] - treated) / 9
    data = pd.DataFrame(x.T).add_prefix("x")
    formula = f"y ~ t | g + {' + '.join(data)}"
    data = data.assign(g=g, t=treated, y=rng.normal(hidden + EFFECT * treated - share))
    with warnings.catch_warnings(record=True) as caught, threadpool_limits(1):
        warnings.simplefilter("always", cfx.ClusterfxWarning)
        fit = cfx.fit(formula, data, "observational", estimator="dml", alpha=0.5)
    low, high = fit.confint().iloc[0]
    return (fit.params.iloc[0] - EFFECT) / fit.bse.iloc[0], low <= EFFECT <= high, bool(caught)


def hard_shapes(run: Runner) -> Table:
    for name, clusters, most in RUNS:
        studies = min(run.reps, most)
        tasks = (joblib.delayed(_study)(name, clusters, seed) for seed in range(studies))
        t, covered, warned = np.transpose(joblib.Parallel(run.jobs)(tasks))
        yield {
            "confounding": name,
            "clusters": f"{clusters:,}",
            "studies": str(studies),
            "bias over error": f"{t.mean():z.2f}",
            "covers": f"{covered.mean():.2f}",
            "warns": f"{warned.mean():.2f}",
            "covers or warns": f"{np.maximum(covered, warned).mean():.2f}",
        }
