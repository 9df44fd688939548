"""Time from a data frame to effects(), as a multiple of a statsmodels fit in the same run.

Run `python benchmarks/speed.py [WORD]`; a word picks the rows that contain it. The exit status is
1 if a target is missed.
"""

import compileall
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
import workloads
from workloads import effects, trial_effects

import clusterfx as cfx

Case = tuple[str, Callable[[], object], Callable[[], object], float]


def logistic(data: object) -> Callable[[], object]:
    return lambda: smf.glm("A ~ X1 + X2", data, family=sm.families.Binomial()).fit()


def linear(formula: str, data: object) -> Callable[[], object]:
    return lambda: smf.ols(formula, data).fit()


def importing(modules: str) -> Callable[[], object]:
    """In a new process, which finds the same copy of clusterfx as this one."""
    command = [sys.executable, "-c", f"import {modules}"]
    return partial(subprocess.run, command, check=True, cwd=Path(cfx.__path__[0]).parent)


def cases() -> Iterator[Case]:
    if (small := workloads.reference("vaccinesim")) is None:
        print("vaccinesim.csv was not found (set CLUSTERFX_REFERENCE), so its rows are skipped.")
    else:
        base = logistic(small)
        yield "vaccinesim, `ipw`, 3 alphas", partial(effects, small, estimator="ipw"), base, 3
        yield "vaccinesim, `dr`, 3 alphas", partial(effects, small), base, 6
        yield (
            "vaccinesim, correlated, 3 alphas",
            partial(effects, small, policy="correlated"),
            base,
            10,
        )
        formula = "Y | A | B ~ X1 + X2 + (1|group) | group"
        call = partial(
            cfx.inferference.interference, formula, [0.3, 0.45, 0.6], small, randomization=2 / 3
        )
        yield "vaccinesim, `inferference`, 3 allocations", call, base, 5
    many, name = workloads.households_to_villages(), "122,000 people in 6,400 clusters"
    base = logistic(many)
    yield f"{name}, `ipw`, 41 alphas", partial(effects, many, 41, estimator="ipw"), base, 3
    yield f"{name}, `dr`, 41 alphas", partial(effects, many, 41), base, 2.5
    counted = "`dr`, count weights, 41 alphas"
    yield f"{name}, {counted}", partial(effects, many, 41, weighting="count"), base, 4
    yield f"{name}, correlated, 9 alphas", partial(effects, many, 9, policy="correlated"), base, 25
    for estimator in ("dr_wls", "dr_picov"):
        yield (
            f"{name}, `{estimator}`, 9 alphas",
            partial(effects, many, 9, estimator=estimator),
            base,
            10,
        )
    large, name = workloads.large_clusters(), "122,000 people in 700 clusters of up to 1,000"
    yield f"{name}, `dr`, 41 alphas", partial(effects, large, 41), logistic(large), 5
    yield f"{name}, {counted}", partial(effects, large, 41, weighting="count"), logistic(large), 10
    for data, what in ((many, "6,400 clusters"), (large, "700 clusters of up to 1,000")):
        yield (
            f"122,000 people in {what}, `dml`, 41 alphas, against its learners",
            partial(effects, data, 41, estimator="dml"),
            partial(workloads.learners_alone, data),
            3,
        )
    for design, detail, formula, target in (
        ("two_stage", "10,000 clusters, 4 subgroups", "y ~ treat", 1.5),
        ("blocked", "10,000 blocks, 4 subgroups, 2 covariates", "y ~ treat + x1 + x2", 2),
        ("cre_pps", "10,000 clusters", "y ~ treat", 1.5),
    ):
        data = workloads.trial(design)
        base = linear(formula, data)
        yield (
            f"a million rows, `{design}`, {detail}",
            partial(trial_effects, data, design),
            base,
            target,
        )
    data, name = workloads.trial("blocked"), "a million rows, `blocked` as above"
    adjusted = linear("y ~ treat + x1 + x2", data)
    call = partial(trial_effects, data, "blocked", variance="small_sample")
    yield f"{name}, `small_sample`", call, adjusted, 3
    taken = data.assign(took=1 * (data["x2"] + 2 * data["treat"] > 1))
    yield f"{name}, `uptake`", partial(trial_effects, taken, "blocked", uptake="took"), adjusted, 2
    four = data.assign(treat=np.random.default_rng(1).integers(4, size=len(data)))
    call = partial(trial_effects, four, "blocked", control=0)
    # With C(treat), the baseline would spend most of its time on coding the arms row by row.
    dummies = " + ".join(f"I(1 * (treat == {arm}))" for arm in (1, 2, 3))
    yield f"{name}, 4 arms", call, linear(f"y ~ {dummies} + x1 + x2", four), 2
    if (star := workloads.reference("star_kindergarten")) is not None:
        for formula in ("math ~ small | school", "math ~ small | school + gender + free_lunch"):
            fit = partial(cfx.fit, formula, star, "blocked")
            call = partial(lambda fit: cfx.randomization_test(fit(), seed=1), fit)
            shown = formula.replace("|", "\\|")
            yield f"9,999 draws on STAR, `{shown}`, against one fit", call, fit, 999.9
        plain, adjusted = (
            cfx.fit(f"math ~ small | school{covariates}", star, "blocked", variance=variance)
            for covariates, variance in (("", "design"), (" + gender + free_lunch", "small_sample"))
        )
        yield (
            "9,999 draws on STAR's residuals, against as many with no covariates",
            partial(cfx.randomization_test, adjusted, statistic="residual", seed=1),
            partial(cfx.randomization_test, plain, seed=1),
            2,
        )
    draw, rng = partial(cfx.sample_pps, workloads.frame(), "size", 500), np.random.default_rng(0)
    yield "`sample_pps`, 500 of 100,000", partial(draw, seed=rng), base, 1.5
    compileall.compile_dir(cfx.__path__[0], quiet=1)  # as pip has compiled the baseline's packages
    yield (
        "`import clusterfx`",
        importing("clusterfx"),
        importing("pandas, scipy.special, formulaic"),
        1.3,
    )


def medians(*calls: Callable[[], object], turns: int = 5, seconds: float = 2) -> np.ndarray:
    """The calls take turns, so that a busy moment slows them alike.

    After one to warm up come at least so many turns, and up to 60 while the seconds last.
    """
    rounds: list[list[float]] = []
    while len(rounds) <= turns or (np.sum(rounds) < seconds and len(rounds) <= 60):
        rounds.append([])
        for call in calls:
            start = time.perf_counter()
            call()
            rounds[-1].append(time.perf_counter() - start)
    return np.median(rounds[1:], axis=0)


def main(word: str = "") -> int:
    warnings.simplefilter("ignore", cfx.ClusterfxWarning)
    print("| work | ms | baseline, ms | ratio | target |\n|---|--:|--:|--:|--:|")
    missed = False
    for name, call, baseline, target in cases():
        if word in name:
            ours, theirs = 1e3 * medians(call, baseline)
            print(
                f"| {name} | {ours:.0f} | {theirs:.0f} | {ours / theirs:.2f} | {target} |",
                flush=True,
            )
            missed |= ours > target * theirs
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
