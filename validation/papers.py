"""The five papers' simulations. Published figures stand in brackets beside ours."""

import itertools
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import clusterfx as cfx
from validation.common import Runner, Table, beside, named


def two_stage(_: Runner) -> Table:
    """Every assignment of groups 3 and 4 of the paper's table 2."""
    for group, untreated, member, treated, published in (
        (4, [3, 1, 5, 7], [1, 0, 0, 0], 2, (3, 9)),
        (3, [2, 1, 0, 1], [1, 0, 1, 0], 1, (1, 0.333)),
    ):
        found = {"ht": [], "natural": []}
        for chosen, estimator in itertools.product(
            itertools.combinations(range(4), treated), found
        ):
            own = pd.DataFrame({"t": np.isin(range(4), chosen), "y": untreated, "w": member})
            data = pd.concat([own.assign(g=0), own.assign(g=1)])
            fit = cfx.fit("y ~ t | g", data, "two_stage", by="w", estimator=estimator)
            found[estimator].append(
                fit.group_estimates().query("group == 0 and subgroup == 1 and treatment == 0")
            )
        ht, natural = map(pd.concat, found.values())
        yield {
            "group": str(group),
            "estimates": " or ".join(
                f"{value:.3g}" for value in sorted(set(ht["estimate"].round(9)))
            ),
            "their mean": beside(ht["estimate"].mean(), published[0]),
            "mean variance estimate": beside((ht["std_error"] ** 2).mean(), published[1]),
            "natural is undefined in": f"{natural['estimate'].isna().sum()} of {len(natural)}",
        }


_ESTIMATORS = ("ipw", "reg", "dr", "dr_wls", "dr_picov")
_PROPENSITY = {"right": "abs(X1) + abs(X1):X2", "wrong": "X1"}
_OUTCOME = {"right": "A + coverage(A) + abs(X1) * X2", "wrong": "A + coverage(A) + X1 + X2"}


def _doubly_robust_replicate(rng: np.random.Generator) -> pd.DataFrame:
    g = np.repeat(np.arange(100), 30)
    x1, x2 = rng.normal(size=3000), rng.binomial(1, 0.5, 3000)
    a = rng.binomial(1, expit(0.1 + 0.2 * abs(x1) * (1 + x2) + rng.normal(0, 0.3**0.5, 100)[g]))
    y = (
        2
        + 2 * a
        + np.bincount(g, a)[g] / 30
        + 2 * x2
        - abs(x1) * (1.5 + 3 * x2)
        + rng.normal(size=3000)
    )
    data = pd.DataFrame({"g": g, "X1": x1, "X2": x2, "A": a, "Y": y})
    truth, rows, fitted = 5 + 15.5 / 30 - 3 * np.sqrt(2 / np.pi), [], {}
    for propensity, outcome, estimator in itertools.product(_PROPENSITY, _OUTCOME, _ESTIMATORS):
        models = {"propensity": _PROPENSITY[propensity], "outcome": _OUTCOME[outcome]}
        models.pop({"ipw": "outcome", "reg": "propensity"}.get(estimator, ""), None)
        if (key := (estimator, *models.values())) not in fitted:
            fit = cfx.fit(
                "Y ~ A | g", data, "observational", estimator=estimator, alpha=0.5, **models
            )
            fitted[key] = fit.means().iloc[[1]]
        rows.append(named(fitted[key], f"{propensity} {outcome} {estimator}", truth))
    return pd.concat(rows)


def doubly_robust(run: Runner) -> Table:
    errors = {"ipw": 0.21, "dr": 0.053, "dr_wls": 0.055}
    biases = {"ipw": -0.15, "reg": -0.18, "dr": -0.18, "dr_wls": -0.18}
    coverages = {"ipw": 0.75, "reg": 0.27, "dr": 0.38, "dr_wls": 0.46}
    for row in run(_doubly_robust_replicate).itertuples():
        propensity, outcome, estimator = row.effect.split()
        both = propensity if propensity == outcome else None
        yield {
            "propensity": propensity,
            "outcome model": outcome,
            "estimator": f"`{estimator}`",
            "bias": beside(row.bias, biases.get(estimator) if both == "wrong" else None),
            "spread": f"{row.sd:.3f}",
            "mean error": beside(row.std_error, errors.get(estimator) if both == "right" else None),
            "coverage": beside(row.coverage, coverages.get(estimator) if both == "wrong" else None),
        }


# The truth, coverage and mean standard error that were published, in the order of means().
_CORRELATED = np.array(
    [
        [0.712, 0.711, 0.709, 0.573, 0.581, 0.582, 0.662, 0.651, 0.645],
        [0.952, 0.957, 0.953, 0.942, 0.950, 0.953, 0.943, 0.955, 0.964],
        [0.0210, 0.0215, 0.0246, 0.0304, 0.0225, 0.0210, 0.0188, 0.0163, 0.0165],
    ]
)


def _correlated_replicate(rng: np.random.Generator) -> pd.DataFrame:
    size = rng.choice([8, 22, 40], 125, p=[0.4, 0.35, 0.25])
    g = np.repeat(np.arange(125), size)
    l1, l2 = rng.normal(40, 5, len(g)), rng.normal(rng.normal(6, 1, 125)[g], 0.2)
    a = rng.binomial(1, expit(0.75 - 0.015 * l1 - 0.025 * l2 + rng.normal(0, 0.75, 125)[g]))
    share = (np.bincount(g, a)[g] - a) / (size[g] - 1)
    y = rng.binomial(1, expit(-0.1 - 0.05 * l1 + 0.5 * l2 - 0.5 * a + (0.2 - 0.25 * a) * share))
    data = pd.DataFrame({"g": g, "L1": l1, "L2": l2, "A": a, "Y": y})
    design = cfx.Observational(policy="correlated", alpha=[0.4, 0.5, 0.55])
    means = cfx.fit("Y ~ A | g + L1 + L2", data, design).means()
    return named(means, np.repeat(["untreated", "treated", "everyone"], 3), _CORRELATED[0])


def correlated(run: Runner) -> Table:
    for row, (truth, coverage, error) in zip(
        run(_correlated_replicate).itertuples(), _CORRELATED.T
    ):
        yield {
            "mean of": row.effect,
            "alpha": f"{row.alpha:g}",
            "mean estimate (truth)": beside(row.estimate, truth),
            "mean error": beside(row.std_error, error, 4),
            "coverage": beside(row.coverage, coverage),
        }


_VARIANCES = {
    "actual": {},
    "expected": {"sizes": "expected"},
    "corrected": {"subgroup_correction": True},
}


def _subgroup_replicate(
    size: int, share: float, terms: str, rng: np.random.Generator
) -> pd.DataFrame:
    population = np.random.default_rng(rng.integers(5))  # one of five fixed populations
    first, (x1, x2, noise, gain) = np.arange(size) < share * size, population.normal(size=(4, size))
    base = np.where(first, 1 + 0.4 * x1 + 0.8 * x2, 2 + 0.7 * x1 + 0.5 * x2) + noise
    gain *= np.sqrt(np.where(first, 0.5, 0.4))
    data = cfx.assign({"first": first, "x1": x1, "x2": x2}, seed=rng)
    data["y"] = base + gain * data["treat"]
    fits = (
        cfx.fit(f"y ~ treat{terms}", data, "blocked", by="first", **o) for o in _VARIANCES.values()
    )
    return named(
        pd.concat(fit.effects().iloc[[-1]] for fit in fits), list(_VARIANCES), gain[first].mean()
    )


def subgroups(run: Runner) -> Table:
    for size, share, terms, spread, error, *coverages in (
        (40, 0.5, "", 0.646, 0.640, 0.954, 0.952, 0.948),
        (100, 0.5, "", 0.376, 0.385, 0.958, 0.957, 0.956),
        (100, 0.25, "", 0.626, 0.628, 0.953, 0.951, 0.948),
        (40, 0.5, " + x1 + x2", 0.501, 0.482, 0.950, 0.948, 0.944),
        (100, 0.5, " + x1 + x2", 0.298, 0.305, 0.961, 0.960, 0.959),
        (100, 0.25, " + x1 + x2", 0.486, 0.482, 0.956, 0.954, 0.951),
    ):
        found = run(partial(_subgroup_replicate, size, share, terms))
        yield {
            "people": str(size),
            "subgroup's share": str(share),
            "covariates": str(terms.count("+")),
            "spread": beside(found["sd"][0], spread),
            "mean error": beside(found["std_error"][0], error),
            **{
                f"coverage, {name}": beside(*pair)
                for name, *pair in zip(_VARIANCES, found["coverage"], coverages)
            },
        }


def _pps_replicate(rng: np.random.Generator) -> pd.DataFrame:
    population = np.random.default_rng(0)
    size = np.clip(population.lognormal(6.2, 0.9, 1000), 60, 9000).astype(int)
    frame = pd.DataFrame({"c": range(1000), "n": size, "level": population.normal(20, 4, 1000)})
    frame["gain"] = 3 + 2 * np.log(size / 500)

    def interviewed(clusters: pd.DataFrame) -> pd.DataFrame:
        data = cfx.assign(clusters, seed=rng).loc[clusters.index.repeat(20)]
        return data.assign(
            y=data["level"] + data["gain"] * data["treat"] + rng.normal(0, 10, len(data))
        )

    pps, srs = (
        interviewed(cfx.sample_pps(frame, "n", 40, seed=rng)),
        interviewed(frame.sample(40, random_state=rng)),
    )
    fit = partial(cfx.fit, "y ~ treat | c", design="cre_pps", size="n", frame=frame)
    fits = {f"PPS, `{name}`": fit(pps, variance=name) for name in ("neyman", "syg")}
    for name in ("ht", "des_raj", "hajek", "dim"):
        fits[f"simple random, `{name}`"] = fit(srs, sampling="srs", estimator=name)
    effects = pd.concat(fit.effects() for fit in fits.values())
    return named(effects, list(fits), np.average(frame["gain"], weights=size))


def pps(run: Runner) -> Table:
    for row in run(_pps_replicate).itertuples():
        yield {
            "sample and method": row.effect,
            "bias": f"{row.bias:z.2f} ± {row.bias_mcse:.2f}",
            "RMSE": f"{row.rmse:.2f}",
            "spread": f"{row.sd:.2f}",
            "mean error": f"{row.std_error:.2f}",
            "coverage": f"{row.coverage:.3f}",
        }
