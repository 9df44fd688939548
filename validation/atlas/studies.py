"""A study of a given shape in each design, with the truth of every mean."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import clusterfx as cfx
from validation.atlas import follow_up
from validation.atlas.features import Shape
from validation.atlas.people import (
    People,
    cluster_sizes,
    enlargement,
    expected_outcome,
    hidden_tie,
    member_chances,
    member_share,
    uptake_rate,
)

AVERAGED = "the subgroups' average"

_TERMS = {
    None: "",
    "personal": " + x",
    "cluster": " + x + v0 + v1",
    "peers": " + x + peers(x) + v2",
    "many": " + x + C(site)",
}


@dataclass(frozen=True)
class Truth:
    """Any mean is a weighted one of some units, each of which is in the subgroup or not.

    `potential` takes a treatment (None for everyone) and a coverage. It gives the units' outcomes
    and uptake, NaN for a unit that the mean leaves out. `weights` takes who is in a population.
    """

    member: np.ndarray
    potential: Callable[[int | None, float | None], tuple[np.ndarray, np.ndarray]]
    weights: Callable[[np.ndarray], np.ndarray]

    def mean(self, treatment: int | None, alpha: float | None, subgroup: Any) -> np.ndarray:
        """Of the outcome and of uptake."""
        values = np.array(self.potential(treatment, alpha))
        known = ~np.isnan(values[0])
        weights = self._weights[subgroup] * known
        if not weights.any():
            return np.full(2, np.nan)
        return values[:, known] @ weights[known] / weights.sum()

    @functools.cached_property
    def _weights(self) -> dict[Any, np.ndarray]:
        members, others = self.weights(self.member), self.weights(~self.member)
        everyone = self.weights(np.ones(len(self.member), dtype=bool))
        return {None: everyone, "member": members, "other": others, AVERAGED: members + others}


@dataclass(frozen=True)
class Study:
    """`spoiled` is the data with selective response in a trial, and else with a hidden tie."""

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    truth: Truth
    spoiled: pd.DataFrame


def _study(
    shape: Shape,
    group: str,
    data: pd.DataFrame,
    spoiled: pd.DataFrame,
    truth: Truth,
    **options: Any,
) -> Study:
    options |= {"design": shape.design, "by": "kind" if shape["subgroup"] else None}
    if shape["uptake"]:
        options["uptake"] = "d"
    formula = f"{follow_up.outcome_term(shape)} ~ t | {group}{_TERMS[shape['covariates']]}"
    return Study(formula, data, options | shape.options, truth, spoiled)


def _people(shape: Shape, count: int, block_level: Any, rng: np.random.Generator) -> People:
    sizes = cluster_sizes(shape, count, rng)
    return People(shape, sizes, np.log(sizes / 10), block_level * np.ones(count), rng)


def _clusters_alike(cluster: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return weights / np.maximum(np.bincount(cluster, weights), 1e-300)[cluster]


def blocked(shape: Shape, rng: np.random.Generator) -> Study:
    """The truth is of the people who are analysed: those with an outcome, in blocks that stay."""
    units = shape["clusters"] * (4 * enlargement(shape) if shape["sizes"] == "people" else 1)
    unit_block = np.arange(units) // (shape["block"] or units)
    levels = rng.uniform(-1.7, 1.7, units)[unit_block] * bool(shape["block"])
    people = _people(shape, units, levels, rng)
    block = unit_block[people.cluster]
    arms = shape["arms"] or 2
    shares = {"probability": shape["treated"] or 0.5}
    if arms > 2:
        shares = {"arms": dict.fromkeys(range(arms), 1)}
    trial = cfx.assign(
        {"g": people.cluster, "b": block}, cluster="g", block="b", seed=rng, **shares
    )
    arm = trial["treat"].to_numpy()
    weight = rng.lognormal(0, 0.7 * bool(shape["weights"]), len(arm))

    def potential(offer: Any, alpha: None = None) -> np.ndarray:
        return people.response(offer, people.uptake(offer) / (arms - 1))

    outcome, dose = potential(arm)
    data = people.recorded(arm, dose, outcome).assign(b=block, w=weight)

    def weights(members: np.ndarray) -> np.ndarray:
        own = weight * members * data["y"].notna().to_numpy()
        if shape["average"] == "clusters":
            own = _clusters_alike(people.cluster, own)
        by_arm = np.bincount(block * arms + arm, own, (block[-1] + 1) * arms).reshape(-1, arms)
        if shape["pooling"] != "fixed_effects":
            return own * by_arm.all(axis=1)[block]
        shares = by_arm / np.maximum(by_arm.sum(axis=1, keepdims=True), 1e-300)
        return own * (shares * (1 - shares)).sum(axis=1)[block]  # by precision

    truth = Truth(people.member, functools.cache(potential), weights)
    cluster = None if shape["sizes"] == "people" else "g"
    return _study(
        shape,
        "b",
        data,
        people.with_attrition(data),
        truth,
        cluster=cluster,
        control=0 if arms > 2 else None,
    )


def two_stage(shape: Shape, rng: np.random.Generator) -> Study:
    """The truth is that of these very people. Those who live alone count only as everyone."""
    count = shape["clusters"]
    in_stratum = shape["block"] or count
    stratum = np.minimum(np.arange(count) // in_stratum, count // in_stratum - 1)
    levels = rng.uniform(-1.7, 1.7, count)[stratum] * bool(shape["block"])
    people = _people(shape, count, levels, rng)
    size = people.size
    arms = [0, 0.3, 0.6] if shape["treated"] == 0.25 else [0.3, 0.7]
    trial = cfx.assign(
        {"g": people.cluster, "b": stratum[people.cluster]},
        cluster="g",
        block="b",
        alpha=arms,
        seed=rng,
    )
    treated = trial["treat"].to_numpy()
    allocation = trial["allocation"].to_numpy()

    def response(own: Any, alpha: Any) -> np.ndarray:
        return people.response(own, people.uptake(own), alpha)

    def potential(own: int | None, alpha: float) -> np.ndarray:
        if own is not None:
            return np.where(size > 1, response(own, alpha), np.nan)
        count = np.clip(np.floor(alpha * size + 0.5 + 1e-9), alpha > 0, size - 1)
        share = np.where(size > 1, count / size, alpha)
        return (1 - share) * response(0, alpha) + share * response(1, alpha)

    def weights(members: np.ndarray) -> np.ndarray:
        by_people = shape["average"] == "individuals"
        return 1.0 * members if by_people else _clusters_alike(people.cluster, 1.0 * members)

    outcome, dose = response(treated, allocation)
    data = people.recorded(treated, dose, outcome).assign(arm=allocation, b=trial["b"])
    truth = Truth(people.member, functools.cache(potential), weights)
    options = {"allocation": "arm", "strata": "b" if shape["block"] else None}
    return _study(shape, "g", data, people.with_attrition(data), truth, **options)


def observational(shape: Shape, rng: np.random.Generator) -> Study:
    """The truth is that of the population of clusters."""
    people = _people(shape, shape["clusters"], 0.0, rng)
    cluster = people.cluster
    keenness = rng.normal(size=shape["clusters"])[cluster]
    treated = rng.binomial(1, expit(-0.2 + 0.4 * people.x + 0.6 * keenness))
    share = (np.bincount(cluster, treated)[cluster] - treated) / np.maximum(people.size - 1, 1)
    outcome, dose = people.response(treated, treated, share)
    data = people.recorded(treated, dose, outcome)
    truth = _population_of_clusters(tuple(shape.features.items()))
    tied = people.outcome(treated, treated, share, hidden_tie(shape) * keenness)
    spoiled = data.assign(y=np.where(data["y"].isna(), np.nan, tied))
    return _study(shape, "g", data, spoiled, truth, alpha=[0.35, 0.55], missing="indicator")


@functools.lru_cache(1)
def _population_of_clusters(features: tuple[tuple[str, Any], ...]) -> Truth:
    """The units are each size of cluster's members and others, as 200,000 clusters have them."""
    shape = Shape("observational", dict(features))
    rng = np.random.default_rng(0)
    sizes = cluster_sizes(shape, 200_000, rng)
    members = rng.binomial(sizes, member_chances(shape, np.zeros(len(sizes)), rng))
    distinct, size_of_cluster = np.unique(sizes, return_inverse=True)
    size = np.tile(distinct, 2)
    member = np.repeat([True, False], len(distinct))

    def potential(own: int | None, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        if own is None and shape["measure"] == "rate":  # the treated have less of the person-time
            untreated, treated = np.array([potential(0, alpha), potential(1, alpha)])
            return tuple((1 - alpha) * untreated + alpha * treated)
        dose = np.full(len(size), alpha if own is None else own)
        if shape["method"] == "correlated" and own is not None:
            return dose * np.nan, dose  # the treated's neighbours then depend on the fitted law
        mean = expected_outcome(shape, np.log(size / 10), 0.0, member, dose, alpha * (size > 1))
        return follow_up.expected(shape, mean, dose, own, member)

    def weights(chosen: np.ndarray) -> np.ndarray:
        counts = np.array([members, sizes - members]) * chosen[[0, -1], None]
        if shape["average"] != "individuals":
            counts = counts / np.maximum(counts.sum(axis=0), 1)
        return np.concatenate([np.bincount(size_of_cluster, own) for own in counts])

    return Truth(member, potential, weights)


def cre_pps(shape: Shape, rng: np.random.Generator) -> Study:
    """The truth is that of a frame with 25 clusters for each one drawn. 6 to 14 people answer."""
    drawn = shape["block"] or shape["clusters"]
    strata = shape["clusters"] // drawn
    stratum = np.repeat(np.arange(strata), 25 * drawn)
    level = rng.uniform(-1.7, 1.7, strata)[stratum] * bool(shape["block"])
    spread = 0.9 if shape["sizes"] == "skewed" else 0.3
    size = 50 + np.minimum(rng.lognormal(5, spread, len(stratum)), 2000).astype(int)
    frame = pd.DataFrame({"c": range(len(size)), "n": size, "s": stratum})
    if "sampling" in shape.options:
        chosen = frame.groupby("s").sample(drawn, random_state=rng)
    else:
        chosen = cfx.sample_pps(frame, "n", drawn, strata="s", seed=rng)
    chosen = cfx.assign(chosen, block="s", probability=shape["treated"] or 0.5, seed=rng)
    log_size = np.log(size / 200)
    sampled = chosen["c"].to_numpy()
    answering = rng.integers(6, 15, len(chosen)) * enlargement(shape)
    people = People(shape, answering, log_size[sampled], level[sampled], rng)
    of_cluster = {name: chosen[name].to_numpy()[people.cluster] for name in chosen}
    offer = of_cluster["treat"]
    outcome, dose = people.response(offer, people.uptake(offer))
    data = people.recorded(offer, dose, outcome).assign(**of_cluster)

    # The units are each cluster's members, and then its others.
    member = np.repeat([True, False], len(size))
    share = member_share(shape, level)
    population = np.concatenate([size * share, size * (1 - share)])

    def potential(offer: int, alpha: None) -> tuple[np.ndarray, np.ndarray]:
        dose = np.full(len(member), uptake_rate(shape, offer))
        twice = (np.tile(log_size, 2), np.tile(level, 2))
        mean = expected_outcome(shape, *twice, member, dose, 0.0)
        return follow_up.expected(shape, mean, dose, offer, member)

    truth = Truth(member, functools.cache(potential), lambda chosen: population * chosen)
    options = {"inclusion": "inclusion"} if "inclusion" in chosen else {}
    return _study(
        shape,
        "c",
        data,
        people.with_attrition(data),
        truth,
        size="n",
        frame=frame,
        strata="s",
        **options,
    )


SIMULATORS = {f.__name__: f for f in (blocked, two_stage, observational, cre_pps)}
