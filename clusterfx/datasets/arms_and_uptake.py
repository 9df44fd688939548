"""Trials with three arms, or with partial uptake. Their truth is that of the people simulated."""

import numpy as np
import pandas as pd

from clusterfx.datasets.simulated import Simulated, average_truth, truth_by_income
from clusterfx.designs.blocked import Blocked
from clusterfx.errors import Seed, check_count, check_share, random_generator
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.planning.assignment import assign


def three_arm_trial(blocks: int = 30, *, seed: Seed = None) -> Simulated:
    """Simulate pupils who get books, a tutor or neither, randomized within schools.

    Parameters
    ----------
    blocks : int
        The number of schools, each of 18 to 45 pupils.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``school, income, pretest, treat, score``. The control is ``"none"``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> cfx.datasets.three_arm_trial(seed=1).fit().params.index.tolist()
    ['ate(books, none)', 'ate(tutor, none)']
    """
    rng = random_generator(seed)
    count = check_count("blocks", blocks)
    school = np.repeat(np.arange(count), rng.integers(18, 46, count))
    low_income = rng.random(len(school)) < 0.4
    pretest = rng.normal(size=len(school))
    income = np.where(low_income, "low", "high")
    people = {"school": school + 1, "income": income, "pretest": pretest}
    data = assign(people, block="school", arms={"none": 1, "books": 1, "tutor": 1}, seed=rng)
    data["score"] = rng.normal(0, 0.3, count)[school] + rng.normal(0.6 * pretest, 0.7)
    effects = {"books": 0.1 + 0.1 * low_income, "tutor": 0.3 + 0.2 * low_income}
    truths = []
    for arm, effect in effects.items():
        data["score"] += effect * (data["treat"] == arm)
        truth = truth_by_income(effect, low_income)
        truth.insert(1, "arm", arm)
        truths.append(truth.assign(reference="none"))
    truth = pd.concat(truths, ignore_index=True)
    return Simulated(data, truth, "score ~ treat | school + pretest", Blocked(), "income", "none")


def uptake_trial(blocks: int = 40, *, compliers: float = 0.55, seed: Seed = None) -> Simulated:
    """Simulate an offer of training, randomized within towns, which not everyone takes up.

    Parameters
    ----------
    blocks : int
        The number of towns, each of 20 to 60 people.
    compliers : float
        The share who train only if offered. A fifth of the others, the keenest, train anyway.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``town, sex, offer, trained, earnings``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> cfx.datasets.uptake_trial(seed=1).fit().params.index.tolist()
    ['ate', 'complier_ate']
    """
    rng = random_generator(seed)
    count = check_count("blocks", blocks)
    town = np.repeat(np.arange(count), rng.integers(20, 61, count))
    female = rng.random(len(town)) < 0.5
    keenness = rng.random(len(town))
    noncompliers = 1 - check_share("compliers", compliers, zero=False)
    always_taker = keenness > 1 - noncompliers / 5
    complier = ~always_taker & (keenness > 0.8 * (1 - compliers))
    people = {"town": town + 1, "sex": np.where(female, "female", "male")}
    data = assign(people, block="town", seed=rng).rename(columns={"treat": "offer"})
    data["trained"] = (always_taker | (complier & (data["offer"] == 1))).astype(int)
    effect = np.where(female, 3.0, 2.0)  # of training
    untrained = 20 + rng.normal(0, 1, count)[town] + 6 * keenness
    data["earnings"] = rng.normal(untrained + effect * data["trained"], 3)
    truth = _uptake_truth(effect, complier, female)
    return Simulated(data, truth, "earnings ~ offer | town", Blocked(uptake="trained"), "sex")


def _uptake_truth(effect: FloatArray, complier: BoolArray, female: BoolArray) -> pd.DataFrame:
    """The offer's effect, and the compliers', which is that over their share."""
    subgroups = {None: np.ones(len(female), dtype=bool), "female": female, "male": ~female}
    of_offer = effect * complier
    offer = average_truth({name: of_offer[rows].mean() for name, rows in subgroups.items()})
    share = average_truth({name: complier[rows].mean() for name, rows in subgroups.items()})
    compliers = offer.assign(effect="complier_ate", truth=offer["truth"] / share["truth"])
    compliers = compliers[offer["effect"] != "ate_poststratified"]
    return pd.concat([offer, compliers], ignore_index=True)
