"""The coverage that is expected from the design alone, on which a blocked trial's warning rests."""

import numpy as np
import pytest
from scipy import stats

import clusterfx as cfx
from clusterfx.blocks import checks, coverage
from validation.sameness import studies

TRIALS = {
    "unequal arms": studies.blocked([20]).assign(t=lambda d: 1 * (d["g"] < 4)),
    "unequal clusters": studies.blocked([5, 7], (1, 9)),
    "with pairs": studies.blocked([7, 2, 2, 2], (3, 4)),
}


def expected_coverage(monkeypatch, call):
    found = []

    def record(*arguments):
        found.append(coverage.expected_coverage(*arguments))
        return found[-1]

    monkeypatch.setattr(checks, "expected_coverage", record)
    call()
    return found[0].item()


def working_root(data):
    """R, for R Rᵀ the covariance with variance 1 and correlation ½ within clusters."""
    same = np.equal.outer(data["g"].to_numpy(), data["g"].to_numpy())
    return np.linalg.cholesky((np.eye(len(data)) + same) / 2)


def satterthwaite(data, weights):
    """From each cluster's part φ in the variance of the estimate Σ weights · y."""
    by_cluster = data.assign(w=weights, w2=weights**2).groupby(["b", "t", "g"])[["w", "w2"]].sum()
    phi = (by_cluster["w"] ** 2 + by_cluster["w2"]) / 2
    by_arm = phi.groupby("t").sum()
    phi = phi.mul(1 + (by_arm == by_arm.max()), level="t")  # as if that arm were the noisier
    parts, pairs = [], []
    for _, block in phi.groupby("b"):
        if len(block) == 2:
            pairs.append(block.sum())
            continue
        for _, cell in block.groupby("t"):
            effective = cell.sum() ** 2 / (cell**2).sum()
            parts.append((cell.sum(), max(effective * (1 - 1 / len(cell)), 1)))
    parts += [(pair, 1 - 1 / len(pairs)) for pair in pairs]
    variance, df = np.array(parts).T
    return variance.sum() ** 2 / (variance**2 / df).sum()


@pytest.mark.parametrize("variance", ["design", "hc1"])
@pytest.mark.parametrize("name", TRIALS)
def test_it_follows_from_the_variances_mean_and_satterthwaites_df(monkeypatch, name, variance):
    """The variance is quadratic in y, so its mean is its sum over the columns of the root."""
    data = TRIALS[name]

    def fit(y):
        return cfx.fit("y ~ t | b", data.assign(y=y), "blocked", cluster="g", variance=variance)

    root = working_root(data)
    estimates, errors = np.array([fit(y).effects().iloc[0, 4:6] for y in root.T], float).T
    ratio = (errors**2).sum() / (estimates**2).sum()
    critical = stats.t.ppf(0.975, fit(data["y"]).effects()["df"].item()) * np.sqrt(ratio)
    df = satterthwaite(data, np.linalg.solve(root.T, estimates))
    found = expected_coverage(monkeypatch, lambda: fit(data["y"]))
    assert found == pytest.approx(1 - 2 * stats.t.sf(critical, df), rel=1e-9)
