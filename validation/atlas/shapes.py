"""The shapes of the atlas: a design, its options, and what is awkward about the study."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Shape:
    design: str
    clusters: int
    sizes: str  # "one", "equal", "similar", "skewed" or "singletons"
    block: int = 0  # clusters in a block or stratum; 0 for none
    treated: float = 0.5
    noise: float = 1.0  # the treated's standard deviation over the others'
    correlation: float = 0.15
    weights: float = 0.0  # the standard deviation of their logs
    covariates: str = ""  # "personal", "cluster", "many" or "gappy"
    gaps: str = ""  # what a missing outcome depends on: "treatment" or "subgroup"
    outcome: str = "normal"  # or "far" from 0, "binary" or "rare"
    subgroup: str = ""  # "half", "small" or "clusters"
    by_size: bool = False  # whether the effect grows with the cluster
    ordinary: bool = False
    arms: int = 2
    first_stage: float = 0.0  # with partial uptake, about the t of the offer's effect on it
    options: dict[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        plain = vars(Shape(self.design, 0, ""))
        own = {k: v for k, v in vars(self).items() if v != plain[k] and k != "options"}
        return ", ".join([self.design, *(f"{k}={v}" for k, v in (own | self.options).items())])


def draw_shapes(count: int, seed: int) -> list[Shape]:
    """Every eighth turn of the designs is ordinary: well-sized, with nothing awkward.

    Of the other trials, about a third have more arms or partial uptake.
    """
    rng = np.random.default_rng(seed)

    def one_of(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    shapes, makers = [], [_blocked, _two_stage, _blocked, _observational, _cre_pps]
    for i in range(count):
        common = {
            "sizes": one_of("equal", "similar", "skewed", "skewed", "singletons"),
            "noise": one_of(1.0, 1.0, 2.5, 0.4),
            "correlation": one_of(0.02, 0.15, 0.5),
            "covariates": one_of("", "", "personal", "cluster", "many", "gappy"),
            "gaps": one_of("", "", "treatment", "subgroup"),
            "outcome": one_of("normal", "normal", "far", "binary", "rare"),
            "subgroup": one_of("", "", "half", "small", "clusters"),
        }
        shape = common | makers[i % 5](one_of, common)
        if i // 5 % 8 == 0:
            shape = _ordinary(shape["design"], one_of)
        elif i // 5 % 3 == 0 and shape["design"] != "observational":
            shape |= _as_really_run(shape, i // 15)
        shapes.append(Shape(**shape))
    return shapes


def _as_really_run(shape: dict[str, Any], turn: int) -> dict[str, Any]:
    if shape["design"] == "blocked" and turn % 2:
        return {"arms": 3, "block": 3 if shape["block"] == 2 else shape["block"]}
    if "theta" in shape["options"]:
        return {}
    return {"first_stage": (1.5, 1.5, 4.0, 10.0)[turn // 2 % 4], "by_size": False}


def _ordinary(design: str, one_of: Any) -> dict[str, Any]:
    own = {
        "blocked": {"clusters": 120, "block": one_of(0, 2, 10), "sizes": "equal"},
        "two_stage": {"clusters": 120},
        "observational": {"clusters": 500, "options": {"weighting": one_of("vector", "count")}},
        "cre_pps": {"clusters": 100, "block": one_of(0, 20)},
    }[design]
    if design == "blocked":
        own = one_of(
            own, {"clusters": 1000, "sizes": "one", "block": 50}, {"clusters": 100, "block": 10}
        )
    return {
        "design": design,
        "sizes": "similar",
        "covariates": one_of("", "personal"),
        "outcome": one_of("normal", "binary"),
        "subgroup": one_of("", "half"),
        "ordinary": True,
        **own,
    }


def _blocked(one_of: Any, common: dict[str, Any]) -> dict[str, Any]:
    people, block = one_of(True, False, False), one_of(0, 0, 2, 2, 3, 4, 10)
    options = {
        "variance": one_of("design", "design", "design", "small_sample", "hc1", "hc2"),
        "pooling": one_of("size", "size", "fixed_effects") if block else "size",
        "adjust": one_of("pooled", "interacted") if common["covariates"] else "pooled",
        "average": "individuals" if people else one_of("individuals", "individuals", "clusters"),
    }
    return {
        "design": "blocked",
        "clusters": one_of(60, 120, 600) if people else one_of(12, 24, 60, 180),
        "sizes": "one" if people else common["sizes"],
        "block": block,
        "treated": one_of(0.5, 0.5, 0.25, 0.1),
        "weights": one_of(0.0, 0.0, 0.5, 1.5),
        "by_size": options["pooling"] == "size" and one_of(False, False, True),
        "options": options,
    }


def _two_stage(one_of: Any, common: dict[str, Any]) -> dict[str, Any]:
    estimator = one_of("ht", "ht", "hajek", "hajek", "natural")
    return {
        "design": "two_stage",
        "clusters": one_of(12, 24, 60, 240),
        "treated": one_of(0.5, 0.5, 0.25),
        "by_size": one_of(False, True),
        "options": {
            "estimator": estimator,
            "average": "clusters" if estimator == "natural" else one_of("clusters", "individuals"),
            "variance": one_of("design", "design", "conservative"),
        },
    }


def _observational(one_of: Any, common: dict[str, Any]) -> dict[str, Any]:
    estimator = one_of("dr", "dr", "ipw", "hajek", "reg", "dr_wls", "dr_picov", "correlated")
    options = {"policy": estimator} if estimator == "correlated" else {"estimator": estimator}
    if estimator != "correlated":
        options["average"] = one_of("clusters", "clusters", "individuals")
    if estimator not in ("reg", "dr_picov"):
        options["weighting"] = one_of("vector", "count")
    if one_of(True, False, False):
        options["variance"] = "small_sample"
    return {
        "design": "observational",
        "clusters": one_of(30, 60, 150, 400),
        "sizes": "similar" if estimator == "correlated" else common["sizes"],
        "options": options,
    }


def _cre_pps(one_of: Any, common: dict[str, Any]) -> dict[str, Any]:
    block = one_of(0, 0, 2, 4, 12)
    simple = [{"sampling": "srs", "estimator": name} for name in ("ht", "hajek", "des_raj")]
    simple[-1] |= {"theta": 0.3} if block == 2 else {}  # pairs can't estimate it
    return {
        "design": "cre_pps",
        "clusters": one_of(12, 24, 60, 120),
        "sizes": one_of("similar", "skewed"),
        "block": block,
        "treated": one_of(0.5, 0.5, 0.25),
        "by_size": one_of(False, True),
        "options": one_of({}, {}, {}, {"variance": "syg"}, *simple),
    }
