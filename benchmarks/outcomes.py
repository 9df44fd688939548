"""What several outcomes, a rate and a risk cost, as multiples of plain fits in the same run.

Run `python benchmarks/outcomes.py [WORD]`; a word picks the rows that contain it. The exit status
is 1 if a target is missed.
"""

import sys
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd
import workloads
from speed import Case, medians

import clusterfx as cfx

OUTCOMES = [f"y{number}" for number in range(10)]
MEASURES = {"rate": "rate(cases, years)", "risk": "risk(years, ill, at=1)"}
MOST_GROWTH = 1.2  # of the peak memory for each row, when the rows are four times as many

# Each design's right-hand side, and its options.
STUDIES = {
    "observational": ("A | group + X1 + X2", {}),
    "blocked": ("treat | group + x1 + x2", {"by": "kind"}),
    "two_stage": ("treat | group", {"allocation": "allocation", "by": "kind"}),
    "cre_pps": ("treat | group", {"size": "size"}),
}


def study(design: str, fraction: float = 1) -> pd.DataFrame:
    """With ten outcomes like the speed table's, and follow-up that ends at times with no ties."""
    rng = np.random.default_rng(1)
    if design == "observational":
        data = workloads.households_to_villages()
        data = data[data["group"] < fraction * 6_400]
        columns = {name: data["Y"] ^ (rng.random(len(data)) < 0.1) for name in OUTCOMES}
    else:
        data = workloads.trial(design, int(fraction * 1_000_000))
        columns = {name: data["y"] + rng.normal(size=len(data)) for name in OUTCOMES}
    falls_ill, leaves = rng.exponential(2, (2, len(data)))
    years = np.minimum(falls_ill, leaves)
    return data.assign(
        **columns, years=years, ill=1 * (falls_ill < leaves), cases=rng.poisson(years)
    )


def effects(design: str, data: pd.DataFrame, *outcomes: str, **options: object) -> pd.DataFrame:
    terms, own = STUDIES[design]
    return cfx.fit(f"{' + '.join(outcomes)} ~ {terms}", data, design, **own, **options).effects()


def one_by_one(fit: Callable[..., object]) -> None:
    for name in OUTCOMES:
        fit(name)


def cases() -> Iterator[Case]:
    recommended = {"observational": {"weighting": "count"}, "blocked": {"variance": "small_sample"}}
    for design in STUDIES:
        data = study(design)
        for options in [{}, *([recommended[design]] if design in recommended else [])]:
            name = f"`{design}`, {len(data):,} people" + "".join(
                f", `{v}`" for v in options.values()
            )
            fit = partial(effects, design, data, **options)
            if design in recommended:
                yield (
                    f"{name}, ten outcomes",
                    partial(fit, *OUTCOMES),
                    partial(one_by_one, fit),
                    0.6,
                )
            for measure, outcome in MEASURES.items():
                yield f"{name}, a {measure}", partial(fit, outcome), partial(fit, "y0"), 2.5


def bytes_a_row(design: str, outcome: str, fraction: float) -> float:
    data = study(design, fraction)
    effects(design, data, outcome)  # so that no import is counted
    tracemalloc.start()
    effects(design, data, outcome)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak / len(data)


def main(word: str = "") -> int:
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    missed = False
    print("| work | ms | plain fits, ms | ratio | target |\n|---|--:|--:|--:|--:|")
    for name, call, baseline, target in cases():
        if word in name:
            ours, plain = 1e3 * medians(call, baseline)
            print(
                f"| {name} | {ours:.0f} | {plain:.0f} | {ours / plain:.2f} | {target} |", flush=True
            )
            missed |= ours > target * plain
    print("\n| peak bytes a row | a quarter of the rows | all | growth | target |")
    print("|---|--:|--:|--:|--:|")
    for design in STUDIES:
        for measure, outcome in MEASURES.items():
            if word in (name := f"`{design}`, a {measure}"):
                few, many = (bytes_a_row(design, outcome, fraction) for fraction in (0.25, 1))
                print(f"| {name} | {few:.0f} | {many:.0f} | {many / few:.2f} | {MOST_GROWTH} |")
                missed |= many > MOST_GROWTH * few
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
