"""Randomized trials. Their truth is that of the very people simulated, or of the frame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.datasets.simulated import Simulated, average_truth, spillover_truth
from clusterfx.designs.blocked import Blocked
from clusterfx.designs.cre_pps import CrePPS
from clusterfx.designs.two_stage import TwoStage
from clusterfx.errors import check_count, check_number, check_shares, random_generator
from clusterfx.numerics.arrays import divide, round_half_up
from clusterfx.planning.assignment import assign
from clusterfx.planning.sampling import sample_pps


def two_stage_trial(
    clusters: int = 90, *, alpha: Sequence[float] = (0.0, 0.3, 0.7), seed: Any = None
) -> Simulated:
    """Simulate a tutoring scheme that also helps the untutored children of a village.

    Parameters
    ----------
    clusters : int
        The number of villages, each of 10, 20 or 30 children.
    alpha : sequence of float
        The arms' coverages.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``village, pretest, language, allocation, treat, score``. About one child in ten
        speaks a minority language, and gains more.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> cfx.datasets.two_stage_trial(seed=1).fit().means()["alpha"].unique().tolist()
    [0.0, 0.3, 0.7]
    """
    rng, alphas = random_generator(seed), check_shares("alpha", alpha)
    sizes = rng.choice([10, 20, 30], check_count("clusters", clusters, 2))
    village = np.repeat(np.arange(len(sizes)), sizes)
    minority = rng.random(len(village)) < rng.beta(1, 9, len(sizes))[village]
    pretest = rng.normal(size=len(village))
    base = (
        0.6 * pretest + rng.normal(0, 0.3, len(sizes))[village] + rng.normal(0, 0.7, len(village))
    )
    size, gain = sizes[village], 0.4 + 0.3 * minority + rng.normal(0, 0.1, len(village))

    def score(own: Any, count: Any) -> Any:
        return base + own * gain + (0.5 - 0.2 * own) * (count - own) / (size - 1)

    language = np.where(minority, "minority", "majority")
    people = {"village": village + 1, "pretest": pretest, "language": language}
    data = assign(people, cluster="village", alpha=alphas, seed=rng)
    treated = data["treat"].to_numpy()
    data["score"] = score(treated, np.bincount(village, treated)[village])
    counts = round_half_up(np.outer(alphas, size))
    counts = np.where(np.array(alphas)[:, None] % 1 > 0, np.clip(counts, 1, size - 1), counts)
    outcomes = [score(0, counts), score(1, counts)]
    outcomes.append(outcomes[0] + counts / size * (outcomes[1] - outcomes[0]))
    means = {}
    for label, member in ((None, minority | True), ("majority", ~minority), ("minority", minority)):
        weight = divide(member, np.bincount(village, member)[village])
        means[label] = np.array(outcomes) @ divide(weight, weight.sum(), np.nan)
        means[label][0, np.equal(alphas, 1)] = means[label][1, np.equal(alphas, 0)] = np.nan
    truth, design = spillover_truth(alphas, means), TwoStage(allocation="allocation")
    return Simulated(data, truth, "score ~ treat | village", design, "language")


def blocked_trial(
    blocks: int = 12, *, clusters: int = 6, effect: float = 0.3, seed: Any = None
) -> Simulated:
    """Simulate schools that are randomized within districts.

    Parameters
    ----------
    blocks : int
        The number of districts.
    clusters : int
        The schools in each, of 15 to 35 pupils. With 2, this is a matched-pair trial.
    effect : float
        About the average effect, in standard deviations. It is larger on low incomes.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``district, school, income, pretest, treat, score``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> cfx.datasets.blocked_trial(seed=1).fit(by="income").params.index.tolist()
    ['ate', 'ate_poststratified', 'ate[high]', 'ate[low]']
    """
    rng, each = random_generator(seed), check_count("clusters", clusters, 2)
    count = check_count("blocks", blocks) * each
    school = np.repeat(np.arange(count), rng.integers(15, 36, count))
    low, pretest = rng.random(len(school)) < 0.4, rng.normal(size=len(school))
    level = rng.normal(0, 0.3, count // each)[school // each] + rng.normal(0, 0.25, count)[school]
    gain = check_number("effect", effect) * (0.8 + 0.5 * low) + rng.normal(0, 0.05, count)[school]
    income = np.where(low, "low", "high")
    people = {"district": school // each + 1, "school": school + 1, "income": income}
    data = assign({**people, "pretest": pretest}, cluster="school", block="district", seed=rng)
    data["score"] = level + 0.6 * pretest + rng.normal(0, 0.7, len(school)) + gain * data["treat"]
    truth = average_truth({None: gain.mean(), "high": gain[~low].mean(), "low": gain[low].mean()})
    formula = "score ~ treat | district + pretest"
    return Simulated(data, truth, formula, Blocked(cluster="school"), "income")


def pps_trial(clusters: int = 60, *, people: int = 20, seed: Any = None) -> Simulated:
    """Simulate a grant to villages drawn from a frame of 1,000, whose effect grows with size.

    Parameters
    ----------
    clusters : int
        The number of villages drawn, in proportion to populations of 60 to 9,000.
    people : int
        The people interviewed in each, up to 60.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``village, population, inclusion, treat, sex, income``. The frame is
        ``design.frame``, and the truth is the average effect on all its people.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> len(cfx.datasets.pps_trial(seed=1).design.frame)
    1000
    """
    rng = random_generator(seed)
    population = np.clip(rng.lognormal(6.2, 0.9, 1000), 60, 9000).astype(int)
    frame = pd.DataFrame({"village": np.arange(1, 1001), "population": population})
    level, gain = rng.normal(50, 4, 1000), 3 + 2 * np.log(population / 500)
    drawn = sample_pps(frame, "population", check_count("clusters", clusters, 2), seed=rng)
    drawn = assign(drawn, seed=rng)
    data = drawn.loc[drawn.index.repeat(check_count("people", people))].reset_index(drop=True)
    village, female = data["village"].to_numpy() - 1, rng.random(len(data)) < 0.5
    own = gain[village] + np.where(female, 1, -1)
    data["sex"] = np.where(female, "female", "male")
    data["income"] = level[village] + own * data["treat"] + rng.normal(0, 10, len(data))
    mean = np.average(gain, weights=population)
    truth = average_truth({None: mean, "female": mean + 1, "male": mean - 1})
    design = CrePPS(size="population", frame=frame, inclusion="inclusion")
    return Simulated(data, truth, "income ~ treat | village", design, "sex")
