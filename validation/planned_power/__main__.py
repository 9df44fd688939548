"""`python -m validation.planned_power [--write]`. The exit status is 1 if a plan fails.

A plan fails if it has no note that doubts it, and its power is further from the share of real fits
that reject than 0.03 and two Monte Carlo errors.
"""

import argparse
import sys
import warnings

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import clusterfx as cfx
from validation.common import PAGE, markdown, with_table
from validation.planned_power.plans import Plan, random_plans
from validation.planned_power.studies import run_once

TOLERANCE = 0.03


def judge(plan: Plan, studies: int, seed: list[int]) -> dict[str, object]:
    """Of several effects, the one whose planned power is lowest: it sets the size."""
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings(), threadpool_limits(1):
        warnings.simplefilter("ignore", cfx.ClusterfxWarning)
        table = cfx.power(**plan)
        weakest = table["power"].argmin()
        p_values = np.array([run_once(plan, table, rng)[weakest] for _ in range(studies)])
    planned = table["power"].iloc[weakest]
    rejected = np.mean(p_values < 1 - plan["level"])
    error = np.sqrt(planned * (1 - planned) / studies)
    one_by_one = plan["design"] == "blocked" and table["clusters"].isna().all()
    return {
        "design": f"`{plan['design']}`" + ", people" * bool(one_by_one),
        "units": table["people" if one_by_one else "clusters"].iloc[0],
        "planned": planned,
        "gap": rejected - planned,
        "is_off": abs(rejected - planned) > TOLERANCE + 2 * error,
        "doubted": bool(table.notes),
        "notes": " ".join(table.notes),
    }


def summary(verdicts: pd.DataFrame) -> str:
    rows = []
    for (doubted, design), own in verdicts.groupby(["doubted", "design"]):
        rows.append(
            {
                "has a note": "yes" if doubted else "no",
                "design": design,
                "plans": str(len(own)),
                "mean gap": f"{own['gap'].mean():+z.3f}",
                "lowest": f"{own['gap'].min():+z.3f}",
                "highest": f"{own['gap'].max():+z.3f}",
                "off": str(own["is_off"].sum()),
            }
        )
    return markdown(rows)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m validation.planned_power", description=__doc__)
    for name, default in (("plans", 72), ("studies", 1000), ("seed", 1), ("jobs", -1)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--write", action="store_true", help="replace the table in the docs")
    given = parser.parse_args()

    plans = random_plans(given.plans, given.seed)
    tasks = (joblib.delayed(judge)(p, given.studies, [given.seed, i]) for i, p in enumerate(plans))
    found = []
    for plan, verdict in zip(plans, joblib.Parallel(given.jobs, return_as="generator")(tasks)):
        found.append(verdict)
        shown = plan | {"sizes": "..."} if "sizes" in plan else plan
        print(
            f"{verdict['gap']:+.3f} from {verdict['planned']:.3f} with {verdict['units']}:", shown
        )
        print(f"    {verdict['notes']}\n" * bool(verdict["notes"]), end="", flush=True)

    verdicts = pd.DataFrame(found)
    print(table := summary(verdicts))
    if given.write:
        PAGE.write_text(with_table(PAGE.read_text("utf-8"), "planned_power", table), "utf-8")
    return int((verdicts["is_off"] & ~verdicts["doubted"]).any())


if __name__ == "__main__":
    sys.exit(main())
