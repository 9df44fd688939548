"""How often a baseline table finds a difference between arms that were drawn alike."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import clusterfx as cfx
from clusterfx.notes import Reporting
from clusterfx.replication import replicates
from validation.common import Runner, Table

VARIABLES = "score + income + wealth + language"
_SMALL = {"variance": "small_sample"}
_BY_CLUSTER = {"cluster": "g", **_SMALL}
_TWO_STAGES = {"allocation": "allocation", "estimator": "hajek"}

# For each: the clusters, the options of `assign`, the formula's group, and those of `baseline`.
SHAPES: dict[str, tuple[int, dict[str, Any], str, dict[str, Any]]] = {
    "people, in 8 blocks": (8, {"block": "g"}, "g", {"design": "blocked", **_SMALL}),
    "people, three unequal arms": (
        15,
        {"block": "g", "arms": {"none": 2, "books": 1, "tutor": 1}},
        "g",
        {"design": "blocked", "control": "none", **_SMALL},
    ),
    "people, a tenth treated": (
        8,
        {"probability": 0.1},
        "1",
        {"design": "blocked", **_SMALL},
    ),
    "20 clusters": (20, {"cluster": "g"}, "1", {"design": "blocked", **_BY_CLUSTER}),
    "40 clusters, a quarter treated": (
        40,
        {"cluster": "g", "probability": 0.25},
        "1",
        {"design": "blocked", **_BY_CLUSTER},
    ),
    "20 pairs of clusters": (
        40,
        {"cluster": "g", "block": "pair"},
        "pair",
        {"design": "blocked", **_BY_CLUSTER},
    ),
    "`two_stage`, 30 clusters": (
        30,
        {"cluster": "g", "alpha": [0.3, 0.7]},
        "g",
        {"design": "two_stage", **_TWO_STAGES},
    ),
    "`cre_pps`, 30 clusters": (30, {"cluster": "g"}, "g", {"design": "cre_pps"}),
    "`observational`, 40 clusters": (40, {}, "g", {"design": "observational"}),
}


def people(clusters: int, rng: np.random.Generator) -> pd.DataFrame:
    """Unequal clusters, with a skewed trait, one of whole clusters, a rare level, and gaps."""
    g = np.repeat(np.arange(clusters), 8 + rng.gamma(1.5, 12, clusters).astype(int))
    level, wealth, keenness = rng.normal(size=(3, clusters))[:, g]
    score = 0.4 * level + rng.normal(size=len(g))
    return pd.DataFrame(
        {
            "g": g,
            "pair": g // 2,
            "score": np.where(rng.random(len(g)) < 0.1, np.nan, score),
            "income": np.exp(0.3 * wealth + rng.normal(size=len(g))),
            "wealth": wealth,
            "language": rng.choice(["a", "b", "c"], len(g), p=[0.7, 0.27, 0.03]),
            "chance": 1 / (1 + np.exp(-keenness)),
        }
    )


def _rejections(shape: str, rng: np.random.Generator) -> tuple[bool, bool, pd.Series]:
    """Whether the joint test rejects, whether it warns, and how often each row rejects."""
    clusters, drawn, group, options = SHAPES[shape]
    data = people(clusters, rng)
    if drawn:
        data = cfx.assign(data, seed=rng, **drawn)
    else:
        data["treat"] = rng.binomial(1, data["chance"])
    table = cfx.baseline(f"{VARIABLES} ~ treat | {group}", data, **options)
    tested = table.dropna(subset="p_value")
    rows = (tested["p_value"] < 0.05).groupby([tested["variable"], tested["level"].map(str)]).mean()
    rejects = table.joint_test()["p_value"].item() < 0.05
    return rejects, rejects and "may be chance" in table.summary().as_html(), rows


def false_findings(run: Runner) -> Table:
    for shape in SHAPES:
        work = partial(_rejections, shape)
        with Reporting() as notes:
            found = replicates.run(work, run.reps, 1, run.jobs, "Simulating", notes)
        rejects, warns, rows = zip(*found)
        by_row = pd.DataFrame(rows).mean()
        yield {
            "study": shape,
            "the joint test": f"{np.mean(rejects):.3f}",
            "with no warning": f"{np.mean(np.array(rejects) & ~np.array(warns)):.3f}",
            "a row, on average": f"{by_row.mean():.3f}",
            "the worst row": f"{by_row.max():.3f} ({by_row.idxmax()[0]})",
        }
