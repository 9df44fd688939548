"""People in clusters, with the outcome and uptake that they would have under any treatment."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from validation.atlas.features import Shape
from validation.atlas.follow_up import Histories

# An outcome's mean is its level + its unit · the signal.
_LEVEL_AND_UNIT = {
    "normal": (8, 1),
    "far": (500, 1),
    "count": (1.5, 0.25),
    "binary": (0.35, 0.06),
    "rare": (0.05, 0.007),
}
_TRIES = {"count": 6, "binary": 1, "rare": 1}  # such an outcome counts successes
_MEMBERS = {"half": 0.5, "small": 0.2, "clusters": 0.35, None: 0.0}
_MOVED = {"weak": 0.12, "strong": 0.6, "dose": 0.6}  # the share whose uptake the offer moves
_ALWAYS = 0.2  # the share who take the treatment anyway
_SPILLOVER = 0.6
_TIE = 0.5  # in the signal, for one standard deviation of a cluster's keenness
_LEAVING = -1.0  # the untreated whose own part of the signal is lower would leave


def enlargement(shape: Shape) -> int:
    """A study of a rare outcome has more people, as a real one would."""
    return 3 if shape["outcome"] == "rare" else 1


def hidden_tie(shape: Shape) -> float:
    """In the outcome's units."""
    _, unit = _LEVEL_AND_UNIT[shape["outcome"]]
    return unit * _TIE


def cluster_sizes(shape: Shape, count: int, rng: np.random.Generator) -> np.ndarray:
    kind = shape["sizes"]
    if kind == "people":
        return np.ones(count, dtype=int)
    if kind == "skewed":
        sizes = 2 + np.minimum(rng.lognormal(2, 1, count), 150).astype(int)
    else:
        least, most = {"equal": (10, 10), "unequal": (8, 30), "singletons": (5, 12)}[kind]
        sizes = rng.integers(least, most + 1, count)
    alone = (rng.random(count) < 0.3) & (kind == "singletons")
    return np.where(alone, 1, sizes * enlargement(shape))


def member_share(shape: Shape, block_level: Any) -> Any:
    """The subgroup is commoner in blocks with better outcomes."""
    return _MEMBERS[shape["subgroup"]] * (1 + 0.5 * np.tanh(block_level))


def member_chances(shape: Shape, block_level: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """In each cluster. Their mean is `member_share`."""
    share = member_share(shape, block_level)
    if shape["subgroup"] == "clusters":
        return 1.0 * (rng.random(len(share)) < share)
    return share * rng.uniform(0.7, 1.3, len(share))


def uptake_rate(shape: Shape, offer: Any) -> Any:
    """With no `uptake`, people take what they are offered."""
    return _ALWAYS + _MOVED[shape["uptake"]] * offer if shape["uptake"] else offer


def expected_outcome(
    shape: Shape, log_size: Any, block_level: Any, member: Any, dose: Any, coverage: Any
) -> Any:
    """Over all else that varies between people. `log_size` is relative to a typical cluster."""
    level, unit = _LEVEL_AND_UNIT[shape["outcome"]]
    by_size = log_size * (shape["effect"] == "sizes")
    baseline = block_level + 0.4 * member + 0.3 * by_size
    gain = 0.5 + 0.4 * by_size + 2 * member * (shape["effect"] == "subgroups")
    if shape["effect"] == "level":  # a constant ratio, in blocks that differ much
        baseline = 2.5 * block_level
        gain = 0.3 * (level + baseline)
    return level + unit * (baseline + dose * gain + _SPILLOVER * coverage)


class People:
    """`sizes`, `log_size` and `block_level` are by cluster. `table` is what a baseline records."""

    def __init__(
        self,
        shape: Shape,
        sizes: np.ndarray,
        log_size: np.ndarray,
        block_level: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        self.shape = shape
        self.rng = rng
        self.cluster = cluster = np.repeat(np.arange(len(sizes)), sizes)
        self.size = sizes[cluster]
        self.log_size = log_size[cluster]
        self.block_level = block_level[cluster]
        self.member = rng.random(len(cluster)) < member_chances(shape, block_level, rng)[cluster]

        shared, of_x, of_gain, *traits = rng.normal(size=(6, len(sizes)))[:, cluster]
        own, own_x, own_gain, keenness = rng.normal(size=(4, len(cluster)))
        self.x = 0.5 * of_x + own_x
        self._error = np.sqrt(shape["correlation"]) * shared
        self._error += np.sqrt(1 - shape["correlation"]) * own
        self._keenness = ndtr(0.6 * own + 0.8 * keenness)  # the keen have better outcomes anyway
        self._luck = rng.random((_TRIES.get(shape["outcome"], 0), len(cluster)))
        self._amount = rng.uniform(0.2, 1.8, len(cluster)) if shape["uptake"] == "dose" else 1.0
        self._explained = 0.5 * self.x * bool(shape["covariates"])
        if shape["covariates"] and shape.design != "observational":
            self._explained += 0.2 * of_x  # a cluster's x matters beyond one's own
        if shape["covariates"] == "cluster":
            self._explained += 0.4 * traits[0]
        varying = {"people": 0.7 * own_gain + 0.5 * self.x, "clusters": 0.5 * of_gain}
        self._extra_gain = varying.get(shape["effect"], 0.0)

        sites = int(np.clip(len(cluster) // (100 if shape.design == "observational" else 8), 2, 20))
        self.table = pd.DataFrame(
            {"g": cluster, "x": self.x, "site": rng.integers(sites, size=len(cluster))}
            | {"kind": np.where(self.member, "member", "other")}
            | {f"v{number}": trait for number, trait in enumerate(traits)}
        )
        self._histories = Histories(shape, cluster, self.member, rng) if shape["measure"] else None

    def uptake(self, offer: Any) -> np.ndarray:
        if not self.shape["uptake"]:
            return offer * np.ones(len(self.cluster))
        return self._amount * (self._keenness > 1 - uptake_rate(self.shape, offer))

    def response(self, offer: Any, dose: np.ndarray, coverage: Any = 0.0) -> np.ndarray:
        """The outcome, and then the dose; or for a rate, the person-time."""
        outcome = self.outcome(offer, dose, coverage)
        if self._histories and self.shape["measure"] == "rate":
            return np.array([outcome, self._histories.person_time(offer)])
        return np.array([outcome, dose])

    def with_attrition(self, data: pd.DataFrame) -> pd.DataFrame:
        """The weakest leave unless they are treated, which puts the effect near its upper bound."""
        leaves = (self._explained + self._error < _LEAVING) & (data["t"] == 0)
        return data.assign(y=data["y"].mask(leaves))

    def outcome(self, offer: Any, dose: Any, coverage: Any = 0.0, hidden: Any = 0.0) -> np.ndarray:
        """`coverage` is that of the others, and so means nothing to someone alone."""
        shape = self.shape
        coverage = coverage * (self.size > 1)
        mean = expected_outcome(shape, self.log_size, self.block_level, self.member, dose, coverage)
        error = self._error * np.where(offer > 0, shape["noise"] or 1, 1)
        _, unit = _LEVEL_AND_UNIT[shape["outcome"]]
        mean = mean + unit * (self._explained + dose * self._extra_gain + error) + hidden
        if self._histories:
            return self._histories.outcome(mean, offer)
        if not len(self._luck):
            return mean
        return 1.0 * (self._luck < mean / len(self._luck)).sum(axis=0)

    def recorded(self, offer: np.ndarray, dose: np.ndarray, outcome: np.ndarray) -> pd.DataFrame:
        """The study's data, with its gaps."""
        data = self.table.assign(t=offer, d=dose, y=outcome)
        chance = self.rng.random((2, len(data)))
        if self.shape["gaps"]:
            data["y"] = data["y"].mask(chance[0] < np.where(offer > 0, 0.05, 0.15))
        if self.shape["gaps"] == "both":
            # Not a confounder's, whose gaps would leave some confounding.
            for name in ("v0",) if self.shape.design == "observational" else ("v0", "x"):
                data[name] = data[name].mask(chance[1] < 0.04)
        return self._histories.recorded(data) if self._histories else data
