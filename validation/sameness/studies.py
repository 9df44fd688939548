"""Small, awkward studies, drawn with NumPy alone so that every version gets the same rows."""

import numpy as np
import pandas as pd
from scipy.special import expit


def _people(rng: np.random.Generator, sizes: np.ndarray) -> pd.DataFrame:
    """People in clusters `g`, with covariates, subgroups and weights but no treatment yet."""
    cluster = np.repeat(np.arange(len(sizes)), sizes)
    count = len(cluster)
    return pd.DataFrame(
        {
            "g": cluster,
            "x": rng.normal(size=count),
            "c": rng.normal(size=len(sizes))[cluster],
            "level": rng.choice(list("pqrs"), count, p=[0.5, 0.3, 0.16, 0.04]),
            "kind": rng.choice(["a", "b", "c"], count, p=[0.55, 0.35, 0.1]),
            "area": rng.choice(["north", "south"], len(sizes))[cluster],
            "w": rng.lognormal(0, 0.5, count),
            "shared": rng.normal(size=len(sizes))[cluster],
        }
    )


def _with_outcomes(rng: np.random.Generator, data: pd.DataFrame) -> pd.DataFrame:
    count, treated = len(data), 1 * (data["t"] > 0)
    coverage = treated.groupby(data["g"]).transform("mean")
    took = rng.binomial(1, expit(-1.5 + 2.5 * treated + coverage))
    mean = (0.4 + 0.4 * (data["kind"] == "a")) * treated + 0.6 * coverage + 0.3 * took
    mean += 0.5 * data["x"] + 0.3 * data["c"] + 0.4 * data["shared"]
    y = 3 + mean + rng.normal(size=count) * (1 + 0.5 * treated)
    data = data.assign(
        y=y,
        gaps=y.mask(rng.random(count) < 0.1 + 0.1 * treated),
        ill=rng.binomial(1, expit(mean - 1)),
        rare=rng.binomial(1, 0.03 * (1 - treated)),
        visits=rng.poisson(np.exp(0.4 * mean)),
        took=took,
        seldom=rng.binomial(1, 0.3 + 0.12 * treated),
        holes=data["x"].mask(rng.random(count) < 0.08),
        some=data["kind"].mask(rng.random(count) < 0.1),
    )
    return data.sample(frac=1, random_state=1)


def observational(clusters: int = 50, sizes: tuple[int, int] = (1, 10)) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    data = _people(rng, rng.integers(*sizes, clusters))
    keen = 0.9 * rng.normal(size=clusters)[data["g"]]
    data["p"] = expit(0.4 * data["x"])
    data["t"] = rng.binomial(1, expit(0.4 * data["x"] + keen))
    data["joined"] = np.maximum(data["t"], rng.binomial(1, 0.3, len(data)))
    return _with_outcomes(rng, data)


def two_stage(
    clusters: int = 36, sizes: tuple[int, int] = (7, 16), arms: tuple[float, ...] = (0.3, 0.7)
) -> pd.DataFrame:
    rng = np.random.default_rng(2)
    size = rng.integers(*sizes, clusters)
    data = _people(rng, size)
    data["arm"] = np.resize(arms, clusters)[data["g"]]
    data["t"] = 1 * (data.groupby("g").cumcount() < np.round(data["arm"] * size[data["g"]]))
    return _with_outcomes(rng, data)


def blocked(units: list[int], sizes: tuple[int, int] = (1, 2), arms: int = 2) -> pd.DataFrame:
    """Blocks `b` with so many units each. The units are the clusters `g`."""
    rng = np.random.default_rng(3)
    data = _people(rng, rng.integers(*sizes, sum(units)))
    data["b"] = np.repeat(np.arange(len(units)), units)[data["g"]]
    data["t"] = np.concatenate([np.arange(count) % arms for count in units])[data["g"]]
    return _with_outcomes(rng, data)


def sampled(drawn: list[int]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """People in so many clusters from each stratum `b`, and the frame of all clusters."""
    rng = np.random.default_rng(4)
    data = blocked(drawn, (4, 9))
    stratum = np.repeat(np.arange(len(drawn)), drawn)
    frame = pd.DataFrame({"b": np.tile(stratum, 6)})
    frame["g"] = frame.index
    frame["size"] = 2 * rng.integers(20, 70, len(frame))
    shares = frame["size"] / frame.groupby("b")["size"].transform("sum")
    cluster = data["g"].to_numpy()
    data["size"] = frame["size"].to_numpy()[cluster]
    data["pi"] = (shares * np.take(drawn, frame["b"])).to_numpy()[cluster]
    data["part"] = data.groupby("g").cumcount() % 2
    data["part_size"] = data["size"] / 2 + 5 - 10 * data["part"]
    return data, frame
