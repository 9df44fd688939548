"""Rates where a few clusters have most of the person-time, and what a plain outcome would do."""

from functools import partial

import numpy as np
import pandas as pd

import clusterfx as cfx
from validation.common import Runner, Table, named

_RATIO = 0.6


def _uneven(clusters: int, spread: float, rng: np.random.Generator) -> pd.DataFrame:
    """A row for each cluster. The true rates differ between them with a CV of 0.35."""
    t = rng.permutation(clusters) % 2
    years = 200 * rng.lognormal(0, spread, clusters)
    cases = rng.poisson(0.08 * years * _RATIO**t * rng.gamma(8, 1 / 8, clusters))
    data = {"t": t, "years": years, "cases": cases}
    fit = cfx.fit("rate(cases, years) ~ t", data, "blocked", variance="small_sample")
    return fit.effects(scale="ratio").assign(truth=_RATIO)


def uneven_time(run: Runner) -> Table:
    for clusters in (16, 40, 100):
        row = {"clusters": str(clusters)}
        for spread in (0.2, 0.5, 0.8, 1.2):
            coverage = run(partial(_uneven, clusters, spread))["coverage"].item()
            row[f"spread {spread}"] = f"{coverage:.3f}"
        yield row


def _with_and_without(rng: np.random.Generator) -> pd.DataFrame:
    study = cfx.datasets.survival_trial(seed=rng)
    truth = study.truth.query("effect == 'direct' and alpha == 0.3 and subgroup.isna()")["truth"]
    tables = []
    for outcome in ("risk(months, ill, at=12)", "I(ill * (months <= 12))"):
        fit = cfx.fit(f"{outcome} ~ treat | village", study.data, study.design)
        tables.append(named(fit.effects(0.3, effect="direct"), outcome, truth.item()))
    return pd.concat(tables)


def against_a_plain_outcome(run: Runner) -> Table:
    for row in run(_with_and_without).itertuples():
        numbers = {name: f"{getattr(row, name):z.3f}" for name in ("truth", "bias", "coverage")}
        yield {"outcome": f"`{row.effect}`", **numbers}
