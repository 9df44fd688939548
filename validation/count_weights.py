"""Count weights with the jackknife, against vector weights with the sandwich."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import clusterfx as cfx
from validation.common import Runner, Table, named

ALPHAS = [0.35, 0.55]
_EFFECTS = ["direct(0.35)", "direct(0.55)", "indirect(0.55, 0.35)", "overall(0.55, 0.35)"]
_FITS = [("vector", "hajek"), ("vector", "dr"), *(("count", e) for e in ("hajek", "dr", "dr_wls"))]
_X, _DENSITY = np.polynomial.hermite_e.hermegauss(40)


def _risk(treated, share, x, curved):
    bend = curved * (0.5 * (x**2 - 1) + 3 * (share - 0.45) ** 2)
    return expit(-0.2 - 0.6 * treated - 1.2 * share + 0.4 * treated * share + 0.5 * x + bend)


def _contrasts(means: np.ndarray) -> np.ndarray:
    """The four effects, from means by own treatment and coverage."""
    everyone = means[0] + np.array(ALPHAS) * (means[1] - means[0])
    return np.array([*(means[1] - means[0]), np.diff(means[0])[0], np.diff(everyone)[0]])


def _truth(sizes: tuple[int, int], curved: bool) -> np.ndarray:
    means = []
    for n in range(sizes[0], sizes[1] + 1):
        own, k, x = np.ix_([0, 1], range(n), _X)
        risk = _risk(own, k / (n - 1), x, curved) @ _DENSITY / _DENSITY.sum()
        means.append(risk @ stats.binom.pmf(np.arange(n)[:, None], n - 1, ALPHAS))
    return _contrasts(np.mean(means, axis=0))


def _analyses(data: pd.DataFrame, truth: np.ndarray, fits: list) -> pd.DataFrame:
    tables = []
    for weighting, estimator in fits:
        design = cfx.Observational(alpha=ALPHAS, weighting=weighting, estimator=estimator)
        rows = cfx.fit("y ~ t | g + x", data, design).effects().iloc[[0, 1, 3, 9]]
        tables.append(named(rows, [f"{weighting} {estimator} {e}" for e in _EFFECTS], truth))
    return pd.concat(tables)


def _replicate(clusters, sizes, curved, truth, rng: np.random.Generator) -> pd.DataFrame:
    size = rng.integers(sizes[0], sizes[1] + 1, clusters)
    g = np.repeat(np.arange(clusters), size)
    x = rng.normal(size=len(g))
    t = rng.binomial(1, expit(-0.2 + 0.5 * x + rng.normal(0, 0.7, clusters)[g]))
    y = rng.binomial(1, _risk(t, (np.bincount(g, t)[g] - t) / (size[g] - 1), x, curved))
    return _analyses(pd.DataFrame({"g": g, "x": x, "t": t, "y": y}), truth, _FITS)


def coverage(run: Runner) -> Table:
    for clusters, sizes, curved in (
        (30, (5, 20), False),
        (100, (5, 20), False),
        (30, (25, 75), False),
        (100, (25, 75), True),
        (100, (100, 300), False),
    ):
        found = run(partial(_replicate, clusters, sizes, curved, _truth(sizes, curved)))
        row = {"clusters": f"{clusters} of {sizes[0]} to {sizes[1]}" + ", model wrong" * curved}
        for weighting, estimator in _FITS:
            own = found[found["effect"].str.startswith(f"{weighting} {estimator} ")]
            row[f"{weighting}: `{estimator}`"] = f"{own['coverage'].min():.3f}"
        for weighting in ("vector", "count"):
            rmse = found.set_index("effect")["rmse"][f"{weighting} dr {_EFFECTS[2]}"]
            row[f"RMSE, {weighting}"] = f"{rmse:.3f}"
        yield row


def _leader_replicate(rng: np.random.Generator) -> pd.DataFrame:
    """Only the leader's treatment spills over, and leaders are the keenest."""
    g, leader = np.repeat(np.arange(500), 6), np.arange(3000) % 6 == 0
    t = rng.binomial(1, expit(-0.6 + 2 * leader + rng.normal(0, 0.7, 500)[g]))
    y = t + 2 * t[leader][g] * ~leader + rng.normal(size=3000)
    means = np.add.outer([0, 1], 2 * np.array(ALPHAS) * 5 / 6)
    data = pd.DataFrame({"g": g, "x": leader * 1, "t": t, "y": y})
    return _analyses(data, _contrasts(means), [("vector", "dr"), ("count", "dr")])


def one_neighbour(run: Runner) -> Table:
    for row in run(_leader_replicate).itertuples():
        weighting, _, effect = row.effect.split(" ", 2)
        if effect == _EFFECTS[2]:
            yield {
                "weighting": f"`{weighting}`",
                "truth": f"{row.truth:.3f}",
                "bias": f"{row.bias:z.3f}",
                "spread": f"{row.sd:.3f}",
                "coverage": f"{row.coverage:.3f}",
            }
