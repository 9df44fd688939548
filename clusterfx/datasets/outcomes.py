"""Trials with several outcomes, a rate, or a time to an event.

Their truth is what the very people simulated can expect.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from clusterfx.datasets.simulated import Simulated, average_truth, spillover_truth, truth_by_income
from clusterfx.datasets.trials import potential_outcomes, village_means
from clusterfx.designs.blocked import Blocked
from clusterfx.designs.two_stage import TwoStage
from clusterfx.errors import (
    Seed,
    check_choice,
    check_count,
    check_share,
    check_shares,
    random_generator,
)
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray
from clusterfx.planning.assignment import assign

_HORIZON = 12  # months
_END_OF_STUDY = 18


def outcomes_trial(blocks: int = 20, *, seed: Seed = None) -> Simulated:
    """Simulate tutoring, randomized within schools, with three correlated outcomes.

    It raises the test score and the chance of passing, and does nothing to the days absent.

    Parameters
    ----------
    blocks : int
        The number of schools, each of 20 to 40 pupils.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``school, income, pretest, treat, score, days_absent, passed``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> cfx.datasets.outcomes_trial(seed=1).formula
    'score + days_absent + passed ~ treat | school + pretest'
    """
    rng = random_generator(seed)
    count = check_count("blocks", blocks)
    school = np.repeat(np.arange(count), rng.integers(20, 41, count))
    low_income = rng.random(len(school)) < 0.4
    pretest = rng.normal(size=len(school))
    ability = rng.normal(0, 0.3, count)[school] + rng.normal(0.6 * pretest, 0.7)
    people = {"school": school + 1, "income": np.where(low_income, "low", "high")}
    data = assign(people | {"pretest": pretest}, block="school", seed=rng)
    treat = data["treat"].to_numpy()
    gain = 0.15 + 0.15 * low_income

    def chance_of_passing(tutored: IntArray | int) -> FloatArray:
        return special.expit(0.5 + 1.5 * (ability + gain * tutored))

    data["score"] = 500 + 100 * (ability + gain * treat)
    data["days_absent"] = rng.poisson(np.exp(1.8 - 0.4 * ability))
    data["passed"] = rng.binomial(1, chance_of_passing(treat))
    effects = {
        "score": 100 * gain,
        "days_absent": np.zeros(len(school)),
        "passed": chance_of_passing(1) - chance_of_passing(0),
    }
    truths = {name: truth_by_income(effect, low_income) for name, effect in effects.items()}
    truth = pd.concat(truths, names=["outcome"]).reset_index(0).reset_index(drop=True)
    formula = f"{' + '.join(effects)} ~ treat | school + pretest"
    return Simulated(data, truth, formula, Blocked(), "income")


def rate_trial(clusters: int = 60, *, efficacy: float = 0.3, seed: Seed = None) -> Simulated:
    """Simulate bednets, given to whole villages, against children's episodes of malaria.

    Children are followed for up to two years, and for longer where they have nets. So a plain
    count of episodes understates what the nets do.

    Parameters
    ----------
    clusters : int
        The number of villages, each of 20 to 60 children.
    efficacy : float
        The share of episodes that nets prevent. The true rate ratio is 1 less this.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``village, age, treat, years, episodes``. The truth is the difference in episodes
        a year.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> table = cfx.datasets.rate_trial(seed=1).fit().effects(scale="efficacy")
    >>> bool(table["conf_low"].item() < 0.3 < table["conf_high"].item())
    True
    """
    rng = random_generator(seed)
    ratio = 1 - check_share("efficacy", efficacy, one=False)
    count = check_count("clusters", clusters, 2)
    village = np.repeat(np.arange(count), rng.integers(20, 61, count))
    infant = rng.random(len(village)) < 0.3
    people = {"village": village + 1, "age": np.where(infant, "infant", "older")}
    data = assign(people, cluster="village", seed=rng)
    treat = data["treat"].to_numpy()
    years_with_nets = rng.uniform(0.5, 2, len(village))
    rate_without_nets = rng.gamma(16, 0.05, count)[village] * np.where(infant, 1.5, 1)
    data["years"] = years_with_nets * np.where(treat, 1, 0.8)
    data["episodes"] = rng.poisson(rate_without_nets * ratio**treat * data["years"])

    def effect(members: BoolArray) -> float:
        rate = np.average(rate_without_nets[members], weights=years_with_nets[members])
        return float((ratio - 1) * rate)

    everyone = np.ones(len(village), dtype=bool)
    effects = {None: effect(everyone), "infant": effect(infant), "older": effect(~infant)}
    design = Blocked(cluster="village", variance="small_sample")
    return Simulated(data, average_truth(effects), "rate(episodes, years) ~ treat", design, "age")


def survival_trial(
    clusters: int = 90,
    *,
    alpha: Sequence[float] = (0.3, 0.7),
    measure: str = "risk",
    seed: Seed = None,
) -> Simulated:
    """Simulate a two-stage vaccine trial that follows people until they fall ill or leave.

    The vaccine protects those who get it, and their neighbours. The vaccinated drop out sooner,
    so the plain share seen to fall ill overstates its effect.

    Parameters
    ----------
    clusters : int
        The number of villages, each of 10, 20 or 30 people.
    alpha : sequence of float
        The arms' coverages.
    measure : {"risk", "rmst"}
        What the formula and the truth are of: the chance of illness within 12 months, or the mean
        months free of it until then.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``village, age, allocation, treat, months, ill``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> cfx.datasets.survival_trial(seed=1).formula
    'risk(months, ill, at=12) ~ treat | village'
    """
    rng = random_generator(seed)
    alphas = check_shares("alpha", alpha)
    check_choice("measure", measure, ("risk", "rmst"))
    sizes = rng.choice([10, 20, 30], check_count("clusters", clusters, 2))
    village = np.repeat(np.arange(len(sizes)), sizes)
    size = sizes[village]
    child = rng.random(len(village)) < 0.4
    own_hazard = rng.gamma(10, 0.005, len(sizes))[village] * np.where(child, 1.5, 1)

    def hazard(treated: IntArray | int, count: FloatArray) -> FloatArray:
        """Each person's, with this treatment and so many treated in the village."""
        return own_hazard * 0.5**treated * np.exp(-(count - treated) / (size - 1))

    def expected(treated: int, count: FloatArray) -> FloatArray:
        risk = -np.expm1(-_HORIZON * hazard(treated, count))
        return risk if measure == "risk" else risk / hazard(treated, count)

    people = {"village": village + 1, "age": np.where(child, "child", "adult")}
    data = assign(people, cluster="village", alpha=alphas, seed=rng)
    treat = data["treat"].to_numpy()
    falls_ill = rng.exponential(1 / hazard(treat, np.bincount(village, treat)[village]))
    leaves = np.minimum(rng.exponential(np.where(treat, 15, 40)), _END_OF_STUDY)
    data["months"] = np.minimum(falls_ill, leaves)
    data["ill"] = 1 * (falls_ill <= leaves)

    outcomes = potential_outcomes(expected, np.array(alphas), size)
    subgroups = {None: np.ones(len(village), dtype=bool), "adult": ~child, "child": child}
    means = {
        name: village_means(outcomes, np.array(alphas), village, members)
        for name, members in subgroups.items()
    }
    formula = f"{measure}(months, ill, at={_HORIZON}) ~ treat | village"
    design = TwoStage(allocation="allocation", estimator="hajek")
    return Simulated(data, spillover_truth(alphas, means), formula, design, "age")
