"""The data and the calls that the benchmarks time."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import clusterfx as cfx

ROOT = Path(__file__).resolve().parents[1]
REFERENCE = Path(os.environ.get("CLUSTERFX_REFERENCE", ROOT.parent / "shared" / "reference"))


def reference(name: str) -> pd.DataFrame | None:
    path = REFERENCE / "data" / f"{name}.csv"
    return pd.read_csv(path) if path.exists() else None


def observational(sizes: np.ndarray) -> pd.DataFrame:
    """With vaccinesim's column names, in random row order."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    x1, x2 = rng.exponential(2, len(group)), rng.normal(size=len(group))
    treated = rng.binomial(1, expit(0.2 - 0.1 * x1 + 0.3 * x2 + rng.normal(size=len(sizes))[group]))
    share = (np.bincount(group, treated) / sizes)[group]
    outcome = rng.binomial(1, expit(0.3 - 0.8 * treated - 1.5 * share - 0.1 * x1 + 0.2 * x2))
    return pd.DataFrame({"Y": outcome, "A": treated, "X1": x1, "X2": x2, "group": group})


def households_to_villages() -> pd.DataFrame:
    """122,000 people in 6,400 clusters."""
    rng = np.random.default_rng(0)
    shares = rng.gamma(4, size=6_400)
    return observational(2 + rng.multinomial(122_000 - 2 * 6_400, shares / shares.sum()))


def large_clusters() -> pd.DataFrame:
    """122,000 people in 700 clusters of up to 1,000."""
    rng = np.random.default_rng(0)
    shares = np.minimum(rng.lognormal(size=700), 8.5)
    sizes = np.minimum(2 + rng.multinomial(121_000, shares / shares.sum()), 1_000)
    sizes[np.argsort(sizes)[: 122_000 - sizes.sum()]] += 1
    return observational(sizes)


def trial(design: str, rows: int = 1_000_000) -> pd.DataFrame:
    """Groups of 100, in random row order, with four subgroups labelled by text."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"group": rng.permutation(rows) // 100})
    options = {
        "two_stage": {"cluster": "group", "alpha": [0.3, 0.7]},
        "blocked": {"block": "group"},
        "cre_pps": {"cluster": "group"},
    }
    data = cfx.assign(data, seed=rng, **options[design])
    x1, x2, noise = rng.normal(size=(3, rows))
    kind = rng.choice(["north", "south", "east", "west"], rows)
    return data.assign(
        x1=x1, x2=x2, kind=kind, size=500 + data["group"] % 999, y=data["treat"] + x1 + noise
    )


def frame() -> pd.DataFrame:
    return pd.DataFrame({"size": np.random.default_rng(0).lognormal(6, 1, 100_000).round() + 1})


def effects(data: pd.DataFrame, alphas: int = 3, **options: object) -> pd.DataFrame:
    fit = cfx.fit("Y ~ A | group + X1 + X2", data, "observational", **options)
    return fit.effects(alpha=np.linspace(0.3, 0.6, alphas))


def trial_effects(data: pd.DataFrame, design: str, **options: object) -> pd.DataFrame:
    return trial_fit(data, design, **options).effects()


def trial_fit(data: pd.DataFrame, design: str, **options: object) -> cfx.Results:
    formula = "y ~ treat | group" + " + x1 + x2" * (design == "blocked")
    own = {"two_stage": {"allocation": "allocation", "by": "kind"}, "blocked": {"by": "kind"}}
    return cfx.fit(formula, data, design, **own.get(design, {"size": "size"}), **options)


def learners_alone(data: pd.DataFrame) -> None:
    """Fit the default learners on five folds of clusters, as `dml` does, and predict nothing."""
    from clusterfx.designs.observational.learning.default import DefaultLearner

    group, treated = data["group"].to_numpy(), data["A"].to_numpy(float)
    share = (np.bincount(group, treated)[group] - treated) / (np.bincount(group)[group] - 1)
    x = np.column_stack([data[["X1", "X2"]], treated, share])
    for train in group % 5 != np.arange(5)[:, None]:
        for columns, y in ((x[:, :2], treated), (x, data["Y"].to_numpy(float))):
            DefaultLearner(True, 0, exposure=columns is x).fit(
                columns[train], y[train], group[train]
            )
