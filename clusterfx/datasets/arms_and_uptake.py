"""Trials with three arms, or with partial uptake. Their truth is that of the people simulated."""

from typing import Any

import numpy as np
import pandas as pd

from clusterfx.datasets.simulated import Simulated, average_truth
from clusterfx.designs.blocked import Blocked
from clusterfx.errors import check_count, check_share, random_generator
from clusterfx.planning.assignment import assign


def three_arm_trial(blocks: int = 30, *, seed: Any = None) -> Simulated:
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
    rng, count = random_generator(seed), check_count("blocks", blocks)
    school = np.repeat(np.arange(count), rng.integers(18, 46, count))
    low, pretest = rng.random(len(school)) < 0.4, rng.normal(size=len(school))
    people = {"school": school + 1, "income": np.where(low, "low", "high"), "pretest": pretest}
    data = assign(people, block="school", arms={"none": 1, "books": 1, "tutor": 1}, seed=rng)
    data["score"] = rng.normal(0, 0.3, count)[school] + rng.normal(0.6 * pretest, 0.7)
    truths = []
    for arm, gain in {"books": 0.1 + 0.1 * low, "tutor": 0.3 + 0.2 * low}.items():
        data["score"] += gain * (data["treat"] == arm)
        truth = average_truth(
            {None: gain.mean(), "high": gain[~low].mean(), "low": gain[low].mean()}
        )
        truth.insert(1, "arm", arm)
        truths.append(truth.assign(reference="none"))
    formula, table = "score ~ treat | school + pretest", pd.concat(truths, ignore_index=True)
    return Simulated(data, table, formula, Blocked(), "income", "none")


def uptake_trial(blocks: int = 40, *, compliers: float = 0.55, seed: Any = None) -> Simulated:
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
    rng, count = random_generator(seed), check_count("blocks", blocks)
    town = np.repeat(np.arange(count), rng.integers(20, 61, count))
    female, keenness = rng.random(len(town)) < 0.5, rng.random(len(town))
    always = keenness > 1 - (1 - check_share("compliers", compliers, zero=False)) / 5
    complier = ~always & (keenness > 0.8 * (1 - compliers))
    people = {"town": town + 1, "sex": np.where(female, "female", "male")}
    data = assign(people, block="town", seed=rng).rename(columns={"treat": "offer"})
    data["trained"], gain = 1 * (always | complier & (data["offer"] == 1)), 2 + 1.0 * female
    level = 20 + rng.normal(0, 1, count)[town] + 6 * keenness
    data["earnings"] = rng.normal(level + gain * data["trained"], 3)
    groups = {None: female | True, "female": female, "male": ~female}
    offer = average_truth({k: (gain * complier)[own].mean() for k, own in groups.items()})
    share = average_truth({k: complier[own].mean() for k, own in groups.items()})["truth"]
    compliers_own = offer.assign(effect="complier_ate", truth=offer["truth"] / share)[:-1]
    truth = pd.concat([offer, compliers_own], ignore_index=True)
    return Simulated(data, truth, "earnings ~ offer | town", Blocked(uptake="trained"), "sex")
