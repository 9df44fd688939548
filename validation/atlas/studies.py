"""A study of a given shape, with the truth of each effect."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

import clusterfx as cfx
from clusterfx.results.effects import EFFECTS
from validation.atlas.shapes import Shape

_TERMS = {"": "", "personal": " + x", "cluster": " + x + v0 + v1 + v2", "many": " + x + C(site)"}
_TERMS["gappy"] = _TERMS["cluster"]
_RISKS = {"binary": 0.35, "rare": 0.02}


@dataclass(frozen=True)
class Study:
    """`truth` takes a row of effects(), and is NaN if that row isn't judged."""

    formula: str
    data: pd.DataFrame
    options: dict[str, Any]
    truth: Any


class People:
    """Their clusters, covariates and subgroup, and outcomes for any gain from treatment."""

    def __init__(self, shape: Shape, sizes: np.ndarray, rng: np.random.Generator) -> None:
        self.shape, self.rng, count = shape, rng, len(sizes)
        self.g = g = np.repeat(np.arange(count), sizes)
        self.size, self.x, v = sizes[g], rng.normal(size=len(g)), rng.normal(size=(3, count))[:, g]
        rare = rng.random(len(g)) < (0.5 if shape.subgroup == "half" else 0.1)
        rare = g < count // 4 if shape.subgroup == "clusters" else rare
        self.kind = np.where(rare, "rare", "common")
        per_site = 100 if shape.design == "observational" else 4
        site = rng.integers(np.clip(len(g) // per_site, 2, 25), size=len(g))
        self.table = pd.DataFrame({"g": g, "x": self.x, "kind": self.kind, "site": site})
        gappy = (shape.covariates == "gappy") & (shape.design != "observational")
        for j in range(3):
            self.table[f"v{j}"] = np.where(gappy & (rng.random(len(g)) < 0.03), np.nan, v[j])
        shared = np.sqrt(shape.correlation) * rng.normal(size=count)[g]
        self.error = shared + np.sqrt(1 - shape.correlation) * rng.normal(size=len(g))
        self.risk = _RISKS.get(shape.outcome)
        self.frailty, self.luck = 1 + np.tanh(shared) / 2 + np.tanh(self.x) / 3, rng.random(len(g))

    def outcome(self, treated: Any, gain: Any) -> np.ndarray:
        """Its mean is `unit` times the gain, and a constant."""
        if self.risk:
            return 1.0 * (self.luck < self.risk * self.frailty * (1 + 0.3 * gain))
        noise = self.error * np.where(treated, self.shape.noise, 1)
        return 500 * (self.shape.outcome == "far") + gain + 0.5 * self.x + noise

    @property
    def unit(self) -> float:
        return _unit(self.shape)

    def observed(self, treated: np.ndarray, outcome: np.ndarray) -> pd.DataFrame:
        lost = {"treatment": treated == 0, "subgroup": self.kind == "rare"}.get(self.shape.gaps)
        if lost is not None:
            outcome = np.where(self.rng.random(len(outcome)) < 0.05 + 0.25 * lost, np.nan, outcome)
        return self.table.assign(t=treated, y=outcome)

    def uptake(self, offered: np.ndarray) -> np.ndarray:
        """Who takes the treatment. The keenest, whose outcomes are better, do so anyway."""
        if not self.shape.first_stage:
            return offered
        rank = ndtr(0.6 * self.error + 0.8 * self.rng.normal(size=len(offered)))
        inflation = 1 + (self.size.mean() - 1) * 0.23 * self.shape.correlation
        moved = min(self.shape.first_stage * np.sqrt(0.75 * inflation / len(rank)), 0.75)
        return 1 * (rank > 0.8 - moved * offered)

    def average(self, values: Any, row: Any, weight: Any = 1.0) -> float:
        """Over the row's population, as the shape's `average` asks."""
        weight = weight * ((self.kind == row.subgroup) | pd.isna(row.subgroup))
        default = "clusters" if self.shape.design == "two_stage" else "individuals"
        if self.shape.options.get("average", default) == "clusters":
            weight = weight / np.maximum(np.bincount(self.g, weight), 1e-300)[self.g]
        return np.average(values, weights=weight) if weight.any() else np.nan


def _unit(shape: Shape) -> float:
    return 0.3 * _RISKS[shape.outcome] if shape.outcome in _RISKS else 1.0


def _sizes(shape: Shape, rng: np.random.Generator, count: int) -> np.ndarray:
    if shape.sizes == "skewed":
        return 2 + np.minimum(rng.lognormal(2, 1, count), 150).astype(int)
    if shape.sizes == "singletons":
        return np.where(rng.random(count) < 0.3, 1, rng.integers(4, 9, count))
    return rng.integers(*{"one": (1, 2), "equal": (10, 11), "similar": (8, 15)}[shape.sizes], count)


def _study(shape: Shape, group: str, data: pd.DataFrame, truth: Any, **options: Any) -> Study:
    terms = _TERMS[shape.covariates or "personal" * (shape.design == "observational")]
    options |= {"design": shape.design, "by": "kind" if shape.subgroup else None}
    if shape.first_stage:  # only the complier effects are judged: uptake adds the same for everyone
        options["uptake"], gain = "d", 0.3 * _unit(shape)

        def truth(row: Any) -> float:
            return gain if row.effect.startswith("complier") else np.nan

    return Study(f"y ~ t | {group}{terms}", data, options | shape.options, truth)


def _gain(shape: Shape, size: np.ndarray) -> np.ndarray:
    return 0.3 + 0.3 * shape.by_size * np.log(size / np.median(size))


def blocked(shape: Shape, rng: np.random.Generator) -> Study:
    people = People(shape, _sizes(shape, rng, shape.clusters), rng)
    block, gain = people.g // (shape.block or shape.clusters), _gain(shape, people.size)
    units = {"g": people.g, "b": block}
    shares = {"probability": shape.treated}
    if shape.arms > 2:
        shares = {"arms": {0: 1 - shape.treated, 1: shape.treated / 2, 2: shape.treated / 2}}
    treated = cfx.assign(units, cluster="g", block="b", seed=rng, **shares)
    treated, weights = treated["treat"].to_numpy(), rng.lognormal(0, shape.weights, len(block))
    taken = people.uptake(treated)
    outcome = people.outcome(taken > 0, taken * gain)
    outcome += 0 if people.risk else rng.normal(size=block[-1] + 1)[block] * bool(shape.block)
    return _study(
        shape,
        "b",
        people.observed(treated, outcome).assign(b=block, w=weights, d=taken),
        lambda row: people.unit * people.average(gain, row, weights) * getattr(row, "arm", 1),
        control=0 if shape.arms > 2 else None,
        cluster=None if shape.sizes == "one" else "g",
        weights="w" if shape.weights else None,
    )


def two_stage(shape: Shape, rng: np.random.Generator) -> Study:
    """The truth is that of these very people, which is what the design variance is for."""
    people = People(shape, _sizes(shape, rng, shape.clusters), rng)
    size, gain = people.size, _gain(shape, people.size)
    arms = [0.3, 0.7] if shape.treated == 0.5 else [0, 0, 0.5, 0.3]
    trial = cfx.assign({"g": people.g}, cluster="g", alpha=arms, seed=rng)
    treated, allocation = trial["treat"].to_numpy(), trial["allocation"].to_numpy()

    def outcome(own: Any, alpha: Any) -> np.ndarray:
        level = 0 if people.risk else 0.5 * shape.by_size * np.log(size)
        return people.outcome(own, own * gain + 0.4 * alpha * (size > 1)) + level

    def mean(arm: int, alpha: float, row: Any) -> float:
        if arm >= 0:
            return people.average(outcome(arm, alpha), row, 1.0 * (size > 1))
        count = np.clip(np.floor(alpha * size + 0.5 + 1e-9), alpha > 0, size - 1)
        share = np.where(size > 1, count / size, alpha)
        return people.average(outcome(0, alpha) * (1 - share) + outcome(1, alpha) * share, row)

    def truth(row: Any) -> float:
        effect = EFFECTS[row.effect]
        other = row.reference if effect.across else row.alpha
        return mean(effect.first, row.alpha, row) - mean(effect.second, other, row)

    taken = people.uptake(treated * (0.5 + allocation)) if shape.first_stage else treated
    observed = outcome(taken, allocation * (not shape.first_stage))
    data = people.observed(treated, observed).assign(arm=allocation, d=taken)
    return _study(shape, "g", data, truth, allocation="arm")


def observational(shape: Shape, rng: np.random.Generator) -> Study:
    """The truth is that of the population of clusters, in which people alone have no spillover."""
    people = People(shape, _sizes(shape, rng, shape.clusters), rng)
    g, keenness = people.g, rng.normal(0, 0.7, shape.clusters)
    treated = rng.binomial(1, expit(-0.2 + 0.4 * people.x + keenness[g]))
    share = (np.bincount(g, treated)[g] - treated) / np.maximum(people.size - 1, 1)
    data = people.observed(treated, people.outcome(treated, 0.3 * treated + 0.4 * share))

    def truth(row: Any) -> float:
        if "policy" in shape.options and row.effect != "overall":
            return np.nan
        spillover, gap = 0.4 * (1 - _lone_share(shape, row)), row.alpha - row.reference
        effects = {
            "direct": 0.3,
            "total": 0.3 + spillover * gap,
            "overall": (0.3 + spillover) * gap,
        }
        return people.unit * effects.get(row.effect, spillover * gap)

    return _study(shape, "g", data, truth, alpha=[0.35, 0.55])


def _lone_share(shape: Shape, row: Any) -> float:
    """The weight that people who live alone have in the row's population."""
    sizes, weight = np.array([1, 4, 5, 6, 7, 8]), np.array([0.3, *[0.14] * 5])
    if shape.options.get("average") == "individuals":
        weight = weight * sizes
    elif shape.subgroup != "clusters" and not pd.isna(row.subgroup):
        rare = 0.5 if shape.subgroup == "half" else 0.1
        weight = weight * (1 - (1 - rare if row.subgroup == "rare" else rare) ** sizes)
    return weight[0] / weight.sum() * (shape.sizes == "singletons")


def cre_pps(shape: Shape, rng: np.random.Generator) -> Study:
    """The frame has 25 clusters for each one drawn, and ten people are interviewed in each."""
    drawn, spread = shape.block or shape.clusters, 0.9 if shape.sizes == "skewed" else 0.2
    size = 20 + np.minimum(rng.lognormal(5, spread, 25 * shape.clusters), 2000).astype(int)
    frame = pd.DataFrame(
        {"c": range(len(size)), "n": size, "s": np.arange(len(size)) // (25 * drawn)}
    )
    frame["gain"] = _gain(shape, size)
    if "sampling" in shape.options:
        chosen = frame.groupby("s").sample(drawn, random_state=rng)
    else:
        chosen = cfx.sample_pps(frame, "n", drawn, strata="s", seed=rng)
    chosen = cfx.assign(chosen, block="s", probability=shape.treated, seed=rng)
    people = People(shape, np.full(shape.clusters, 10), rng)
    if shape.subgroup == "clusters":  # a trait of the frame's clusters, whichever are drawn
        people.table["kind"] = people.kind = np.where(
            rng.random(len(chosen)) < 0.25, "rare", "common"
        )[people.g]
    own = {name: chosen[name].to_numpy()[people.g] for name in chosen}
    own["d"] = taken = people.uptake(own["treat"])
    data = people.observed(own["treat"], people.outcome(taken, taken * own["gain"]))
    truth = people.unit * np.average(frame["gain"], weights=size)
    options = {"inclusion": "inclusion"} if "inclusion" in own else {}
    return _study(
        shape,
        "c",
        data.assign(**own),
        lambda row: truth,
        size="n",
        frame=frame,
        strata="s",
        **options,
    )


SIMULATORS = {f.__name__: f for f in (blocked, two_stage, observational, cre_pps)}
