"""The default learners, where the linear models are wrong and where they are right."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import clusterfx as cfx
from validation.common import Runner, Table

ALPHAS = np.array([0.4, 0.6])
NAMES = ["direct(0.4)", "direct(0.6)", "indirect(0.6, 0.4)", "overall(0.6, 0.4)"]

Study = tuple[str, pd.DataFrame, np.ndarray]
"""A formula, data, and the true means: (own treatment, ALPHAS)."""


def _share(g: np.ndarray, treated: np.ndarray) -> np.ndarray:
    return (np.bincount(g, treated)[g] - treated) / (np.bincount(g)[g] - 1)


def confounded(rng: np.random.Generator, curves: bool, clusters: int = 300) -> Study:
    g = np.repeat(np.arange(clusters), rng.integers(8, 25, clusters))
    (x1, x2), (keenness, level) = rng.normal(size=(2, len(g))), rng.normal(size=(2, clusters))[:, g]
    risk = 0.6 * x1 - 0.4 * x2
    if curves:
        risk = 0.8 * (np.abs(x1) - 0.8) + 0.4 * x1 * x2 + 0.3 * (x2**2 - 1)
    treated = rng.binomial(1, expit(0.8 * risk + 0.5 * keenness))
    y = rng.normal(treated + 0.8 * _share(g, treated) + 1.2 * risk + 0.3 * level)
    data = pd.DataFrame({"g": g, "x1": x1, "x2": x2, "a": treated, "y": y})
    return "y ~ a | g + x1 + x2", data, np.add.outer([0, 1], 0.8 * ALPHAS)


def _risk(own: Any, share: Any, x1: Any, x2: Any, high: Any) -> np.ndarray:
    return expit(3 - 2 * own - share - 1.5 * np.abs(x1) + 2 * x2 - 3 * np.abs(x1) * x2 - 2 * high)


@cache
def _true_risks() -> np.ndarray:
    """|X1| is half normal, so Gauss-Legendre nodes on (0, 8) meet no kink."""
    nodes, weights = np.polynomial.legendre.leggauss(80)
    x1 = 4 * (nodes + 1)
    weights, means = 8 * weights * stats.norm.pdf(x1), np.zeros((2, len(ALPHAS)))
    for size in range(5, 21):
        own, count, x2, high = np.meshgrid([0, 1], range(size), [0, 1], [0, 1], indexing="ij")
        cells = (v[..., None] for v in (own, count / (size - 1)))
        risk = _risk(*cells, x1, x2[..., None], high[..., None]) @ weights
        means += risk.mean(axis=(2, 3)) @ stats.binom.pmf(np.c_[:size], size - 1, ALPHAS) / 16
    return means


def published(rng: np.random.Generator) -> Study:
    """Lee, Zeng and Hudgens, arXiv 2212.10959."""
    g = np.repeat(np.arange(500), rng.integers(5, 21, 500))
    x1, x2, c = rng.normal(size=len(g)), rng.integers(2, size=len(g)), rng.normal(size=500)[g]
    treated = rng.binomial(1, expit(0.1 + 0.2 * np.abs(x1) * (1 + x2) + 0.1 * (c > 0)))
    y = rng.binomial(1, _risk(treated, _share(g, treated), x1, x2, c > 0))
    data = pd.DataFrame({"g": g, "x1": x1, "x2": x2, "c": c, "a": treated, "y": y})
    return "y ~ a | g + x1 + x2 + c", data, _true_risks()


def _replicate(draw: Callable[[np.random.Generator], Study], rng: np.random.Generator) -> Any:
    formula, data, (untreated, treated) = draw(rng)
    everyone = untreated + ALPHAS * (treated - untreated)
    truth, tables = [*(treated - untreated), *np.diff(untreated), *np.diff(everyone)], []
    for name in ("dml", "dr"):
        fit = cfx.fit(
            formula, data, "observational", estimator=name, weighting="count", alpha=ALPHAS
        )
        table = fit.effects().query("alpha != reference").set_axis(fit.params.index).loc[NAMES]
        tables.append(table.assign(subgroup=name, truth=truth))
    return pd.concat(tables)


def _rows(draw: Callable[[np.random.Generator], Study], run: Runner, **label: str) -> Table:
    found = replace(run, reps=min(run.reps, 500))(partial(_replicate, draw))
    plain = found.loc[found["subgroup"] == "dr", "rmse"].to_numpy()
    for name, own in found.groupby("subgroup"):
        yield label | {
            "estimator": f"`{name}`",
            "bias over spread": f"{(own['bias'].abs() / own['sd']).max():.2f}",
            "coverage": f"{own['coverage'].min():.3f}",
            "RMSE over `dr`'s": f"{(own['rmse'] / plain).max():.2f}",
        }


def curved(run: Runner) -> Table:
    return _rows(partial(confounded, curves=True), run)


def lee_zeng_hudgens(run: Runner) -> Table:
    return _rows(published, run)


def linear(run: Runner) -> Table:
    for clusters in (50, 300):
        draw = partial(confounded, curves=False, clusters=clusters)
        yield from _rows(draw, run, clusters=str(clusters))
