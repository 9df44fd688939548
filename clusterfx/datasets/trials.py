"""Randomized trials. Their truth is that of the very people simulated, or of the frame."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from clusterfx.datasets.simulated import Simulated, average_truth, spillover_truth, truth_by_income
from clusterfx.designs.blocked import Blocked
from clusterfx.designs.cre_pps import CrePPS
from clusterfx.designs.two_stage import TwoStage
from clusterfx.errors import Seed, check_count, check_number, check_shares, random_generator
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, divide, round_half_up
from clusterfx.planning.assignment import assign
from clusterfx.planning.sampling import sample_pps

_FRAME_VILLAGES = 1000


def two_stage_trial(
    clusters: int = 90, *, alpha: Sequence[float] = (0.0, 0.3, 0.7), seed: Seed = None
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
    rng = random_generator(seed)
    alphas = check_shares("alpha", alpha)
    sizes = rng.choice([10, 20, 30], check_count("clusters", clusters, 2))
    village = np.repeat(np.arange(len(sizes)), sizes)
    minority = rng.random(len(village)) < rng.beta(1, 9, len(sizes))[village]
    pretest = rng.normal(size=len(village))
    village_level = rng.normal(0, 0.3, len(sizes))[village]
    untutored = 0.6 * pretest + village_level + rng.normal(0, 0.7, len(village))
    effect = 0.4 + 0.3 * minority + rng.normal(0, 0.1, len(village))
    size = sizes[village]

    def score(treated: IntArray | int, count: FloatArray) -> FloatArray:
        """Each child's, with this treatment and so many treated in the village."""
        spillover = (0.5 - 0.2 * treated) * (count - treated) / (size - 1)
        return untutored + treated * effect + spillover

    language = np.where(minority, "minority", "majority")
    people = {"village": village + 1, "pretest": pretest, "language": language}
    data = assign(people, cluster="village", alpha=alphas, seed=rng)
    treated = data["treat"].to_numpy()
    data["score"] = score(treated, np.bincount(village, treated)[village])

    outcomes = potential_outcomes(score, np.array(alphas), size)
    subgroups = {
        None: np.ones(len(village), dtype=bool),
        "majority": ~minority,
        "minority": minority,
    }
    means = {
        name: village_means(outcomes, np.array(alphas), village, members)
        for name, members in subgroups.items()
    }
    truth = spillover_truth(alphas, means)
    design = TwoStage(allocation="allocation")
    return Simulated(data, truth, "score ~ treat | village", design, "language")


def potential_outcomes(
    score: Callable[[int, FloatArray], FloatArray], alphas: FloatArray, size: IntArray
) -> FloatArray:
    """(untreated, treated and on average; coverages; people), for the counts of `assign`."""
    counts = round_half_up(np.outer(alphas, size))
    is_mixed = (alphas > 0) & (alphas < 1)
    counts = np.where(is_mixed[:, None], np.clip(counts, 1, size - 1), counts)
    untreated = score(0, counts)
    treated = score(1, counts)
    return np.array([untreated, treated, untreated + counts / size * (treated - untreated)])


def village_means(
    outcomes: FloatArray, alphas: FloatArray, village: IntArray, members: BoolArray
) -> FloatArray:
    """The mean over villages of their members' mean. It is NaN where nobody has the treatment."""
    weight = divide(members, np.bincount(village, members)[village])
    means = outcomes @ divide(weight, weight.sum(), np.nan)
    means[0, alphas == 1] = np.nan
    means[1, alphas == 0] = np.nan
    return means


def blocked_trial(
    blocks: int = 12, *, clusters: int = 6, effect: float = 0.3, seed: Seed = None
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
    rng = random_generator(seed)
    per_district = check_count("clusters", clusters, 2)
    districts = check_count("blocks", blocks)
    schools = districts * per_district
    school = np.repeat(np.arange(schools), rng.integers(15, 36, schools))
    low_income = rng.random(len(school)) < 0.4
    pretest = rng.normal(size=len(school))
    level = rng.normal(0, 0.3, districts)[school // per_district]
    level += rng.normal(0, 0.25, schools)[school]
    effects = check_number("effect", effect) * (0.8 + 0.5 * low_income)
    effects += rng.normal(0, 0.05, schools)[school]
    people = {
        "district": school // per_district + 1,
        "school": school + 1,
        "income": np.where(low_income, "low", "high"),
        "pretest": pretest,
    }
    data = assign(people, cluster="school", block="district", seed=rng)
    data["score"] = (
        level + 0.6 * pretest + rng.normal(0, 0.7, len(school)) + effects * data["treat"]
    )
    truth = truth_by_income(effects, low_income)
    formula = "score ~ treat | district + pretest"
    return Simulated(data, truth, formula, Blocked(cluster="school"), "income")


def pps_trial(clusters: int = 60, *, people: int = 20, seed: Seed = None) -> Simulated:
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
    population = np.clip(rng.lognormal(6.2, 0.9, _FRAME_VILLAGES), 60, 9000).astype(int)
    frame = pd.DataFrame({"village": np.arange(_FRAME_VILLAGES) + 1, "population": population})
    level = rng.normal(50, 4, _FRAME_VILLAGES)
    village_effect = 3 + 2 * np.log(population / 500)
    drawn = sample_pps(frame, "population", check_count("clusters", clusters, 2), seed=rng)
    drawn = assign(drawn, seed=rng)
    data = drawn.loc[drawn.index.repeat(check_count("people", people))].reset_index(drop=True)
    village = data["village"].to_numpy() - 1
    female = rng.random(len(data)) < 0.5
    effect = village_effect[village] + np.where(female, 1, -1)
    data["sex"] = np.where(female, "female", "male")
    data["income"] = level[village] + effect * data["treat"] + rng.normal(0, 10, len(data))
    mean = np.average(village_effect, weights=population)
    truth = average_truth({None: mean, "female": mean + 1, "male": mean - 1})
    design = CrePPS(size="population", frame=frame, inclusion="inclusion")
    return Simulated(data, truth, "income ~ treat | village", design, "sex")
