"""Random plans, such as users would make: each is solved for its clusters or its people."""

import itertools
from typing import Any

import numpy as np

KINDS = ("people", "clusters", "cre_pps", "two_stage")
OUTCOMES = ("continuous", "binary", "rate")
_COVERAGES = ([0, 0.5], [0.3, 0.7], [0, 0.4, 0.8], [0.25, 0.5, 0.75])

Plan = dict[str, Any]


def random_plans(count: int, seed: int) -> list[Plan]:
    """The arguments of `power`. Designs and outcomes take turns, so that all of them meet."""
    rng = np.random.default_rng(seed)
    turns = itertools.cycle(itertools.product(OUTCOMES, KINDS))
    return [_plan(kind, outcome, rng) for outcome, kind in itertools.islice(turns, count)]


def _plan(kind: str, outcome: str, rng: np.random.Generator) -> Plan:
    def one_of(*values: Any) -> Any:
        return values[rng.integers(len(values))]

    clustered = kind != "people"
    plan: Plan = {"design": kind if kind in ("cre_pps", "two_stage") else "blocked"}
    plan |= {"power": one_of(0.6, 0.8, 0.8, 0.9), "attrition": one_of(0, 0, 0.1, 0.25)}
    plan |= {"compliance": one_of(1, 1, 0.8, 0.6), "level": one_of(0.95, 0.95, 0.95, 0.9, 0.99)}
    if outcome == "continuous":
        plan |= {"sd": one_of(1, 12), "r2_people": one_of(0, 0.4)}
        plan["difference"] = plan["sd"] * one_of(0.25, 0.35, -0.5)
        plan["r2_clusters"] = one_of(0, 0.5) if clustered else 0
        plan["covariates"] = int(plan["r2_people"] > 0) + int(plan["r2_clusters"] > 0)
    elif outcome == "binary":
        plan["risk"] = one_of(0.08, 0.2, 0.5)
        plan["difference"] = plan["risk"] * one_of(-0.5, -0.35, 0.5)
    else:
        plan |= {"rate": one_of(0.1, 0.5, 2), "rate_cv": one_of(0.1, 0.25, 0.5)}
        plan["difference"] = plan["rate"] * one_of(-0.5, -0.3, 0.4)

    if clustered:
        plan |= {"size": one_of(10, 20, 40), "cv": one_of(0, 0, 0.3, 0.6)}
        if outcome != "rate":
            plan["icc"] = one_of(0.01, 0.05, 0.15 if outcome == "continuous" else 0.02)
        if plan["cv"] and rng.random() < 0.4:
            spread = np.sqrt(np.log1p(plan.pop("cv") ** 2))
            sizes = plan.pop("size") * rng.lognormal(-(spread**2) / 2, spread, 50)
            plan["sizes"] = np.maximum(np.round(sizes), 4).astype(int).tolist()
    if kind == "two_stage":
        plan |= {"alpha": one_of(*_COVERAGES), "shares": one_of("equal", "best")}
        plan["effect"] = one_of("direct", "direct", "indirect", "total", "overall")
        if outcome == "continuous":
            plan["effect_sd"] = one_of(0, 0.15) * plan["sd"]
    else:
        plan["blocks"] = one_of(1, 1, 3, "pairs")
        plan["treated"] = 0.5 if plan["blocks"] == "pairs" else one_of(0.5, 0.5, 1 / 3)
    return plan
