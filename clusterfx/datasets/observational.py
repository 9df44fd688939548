"""A vaccine study in which people chose whether to be vaccinated."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from clusterfx.datasets.simulated import Simulated, spillover_truth
from clusterfx.designs.observational import Observational
from clusterfx.errors import Seed, check_count, check_shares, random_generator
from clusterfx.numerics.arrays import FloatArray, IntArray
from clusterfx.numerics.counts import binomial_law

_SIZES = np.arange(6, 19)
_AGES = (5.0, 65.0)
_DISTANCES = (0.0, 8.0)
_NODES = 12  # of Gauss-Legendre quadrature, for each covariate


def vaccine_study(
    clusters: int = 300, *, alpha: Sequence[float] = (0.3, 0.45, 0.6), seed: Seed = None
) -> Simulated:
    """Simulate villages in which vaccination protects the vaccinated and their neighbours.

    Age and distance from the river affect both uptake and risk. Both default working models are
    right. The truth is that of the independent policy, in the population of villages.

    Parameters
    ----------
    clusters : int
        The number of villages, each of 6 to 18 people.
    alpha : sequence of float
        The coverages for the true effects and for the design.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulated
        Columns ``village, age, distance, sex, vaccinated, infected``.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> cfx.datasets.vaccine_study(seed=1).formula
    'infected ~ vaccinated | village + age + distance'
    """
    rng = random_generator(seed)
    alphas = check_shares("alpha", alpha)
    sizes = rng.choice(_SIZES, check_count("clusters", clusters, 2))
    village = np.repeat(np.arange(len(sizes)), sizes)
    age = rng.uniform(*_AGES, len(village))
    distance = rng.uniform(*_DISTANCES, len(sizes))[village]
    keenness = rng.normal(0, 0.6, len(sizes))[village]
    vaccinated = rng.binomial(1, special.expit(-0.5 + 0.02 * age - 0.1 * distance + keenness))
    others_vaccinated = np.bincount(village, vaccinated)[village] - vaccinated
    share = others_vaccinated / (sizes[village] - 1)
    data = pd.DataFrame(
        {
            "village": village + 1,
            "age": age,
            "distance": distance,
            "sex": rng.choice(["female", "male"], len(village)),
            "vaccinated": vaccinated,
            "infected": rng.binomial(1, _risk(vaccinated, share, age, distance)),
        }
    )
    formula = "infected ~ vaccinated | village + age + distance"
    return Simulated(data, _truth(alphas).copy(), formula, Observational(alpha=alphas), "sex")


def _risk(
    vaccinated: IntArray, share: FloatArray, age: FloatArray, distance: FloatArray
) -> FloatArray:
    protection = vaccinated * (1.0 - 0.5 * share) + 1.6 * share
    return special.expit(0.1 + 0.015 * age - 0.15 * distance - protection)


@functools.lru_cache(maxsize=16)
def _truth(alphas: tuple[float, ...]) -> pd.DataFrame:
    # Sex affects nothing, so each subgroup has everyone's truth.
    return spillover_truth(alphas, dict.fromkeys([None, "female", "male"], true_means(alphas)))


def true_means(alphas: Sequence[float]) -> FloatArray:
    """The risk of the untreated, the treated and everyone, at each coverage."""
    coverages = np.array(alphas)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)  # on [-1, 1], so the weights sum to 2
    ages = _spread_over(nodes, *_AGES)
    distances = _spread_over(nodes, *_DISTANCES)
    means = np.zeros((2, len(coverages)))
    for size in _SIZES.tolist():
        count = np.arange(size)  # of the others who are vaccinated
        risks = _risk(*np.ix_(np.arange(2), count / (size - 1), ages, distances))
        by_count = risks @ weights @ weights / 4  # (treatments, counts)
        means += by_count @ binomial_law(coverages, size - 1, count).T / len(_SIZES)
    untreated, treated = means
    return np.vstack([untreated, treated, (1 - coverages) * untreated + coverages * treated])


def _spread_over(nodes: FloatArray, low: float, high: float) -> FloatArray:
    return low + (high - low) * (nodes + 1) / 2
