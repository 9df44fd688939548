"""All that one analysis gives its user, and how far two such records are apart."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

import clusterfx as cfx
from validation.sameness.analyses import Case

Outputs = dict[str, pd.DataFrame | str]
"""Tables and texts by name. A refusal is recorded as its message."""


def outputs_of(case: Case) -> Outputs:
    found: Outputs = {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cfx.ClusterfxWarning)
        try:
            fit = cfx.fit(case.formula, case.data, case.design, **case.options)
        except cfx.ClusterfxError as error:
            return {"refusal": str(error)}
        for name, compute in _results(fit, case):
            try:
                result = compute()
            except cfx.ClusterfxError as error:
                result = str(error)
            found[name] = result if isinstance(result, str) else pd.DataFrame(result)
    return found


def _results(fit: cfx.Results, case: Case) -> Iterator[tuple[str, Callable[[], object]]]:
    names = fit.params.dropna().index.tolist()
    yield "effects", fit.effects
    yield "means", lambda: fit.means(per=10, level=0.9)
    for scale in ("efficacy", "odds_ratio"):
        yield scale, lambda scale=scale: fit.effects(scale=scale)
    yield "covariance", fit.cov_params
    yield "groups", fit.group_estimates
    yield "balance", fit.balance
    yield "diagnostics", fit.diagnostics
    yield "policy", fit.policy_probabilities
    yield "subgroups", fit.test_subgroups
    yield "wald", fit.wald_test
    yield "pair", lambda: fit.wald_test([f"{name} = 0.1" for name in names[-2:]])
    yield "t", lambda: fit.t_test([f"{a} - 2 * {b} = 0.2" for a, b in zip(names[::-1], names[:3])])
    yield "notes", lambda: "\n".join(fit.notes)
    yield "glance", lambda: repr(fit)
    yield "summary", lambda: str(fit.summary())
    yield "journal", lambda: str(cfx.compare({"fit": fit}).summary(stars=True))
    for role, model in fit.models.items():
        yield role, lambda model=model: {"coef": model.params, "error": model.bse, "llf": model.llf}
    if fit.first_stage is not None:
        yield "first stage", fit.first_stage.effects
        yield "first stage's notes", lambda: "\n".join(fit.first_stage.notes)
    if "bands" in case.extras:
        curve = np.linspace(0.3, 0.6, 7) if case.design == "observational" else None
        yield "bands", lambda: fit.effects(curve, simultaneous=True)
    if "bootstrap" in case.extras:
        yield "bootstrap", lambda: cfx.bootstrap(fit, reps=5, seed=1)
    if "draws" in case.extras:
        yield "draws", lambda: cfx.randomization_test(fit, reps=24, seed=1)
        other = {"null": 0.3, "statistic": "difference", "reps": 24, "seed": 2}
        yield "differences", lambda: cfx.randomization_test(fit, **other)


def distance(now: pd.DataFrame | str | None, then: pd.DataFrame | str | None) -> float:
    """The largest difference, relative for numbers above 1; infinite if anything else differs."""
    if not isinstance(now, pd.DataFrame) or not isinstance(then, pd.DataFrame):
        return 0.0 if type(now) is type(then) and now == then else np.inf
    if not now.index.equals(then.index) or not now.dtypes.equals(then.dtypes):
        return np.inf
    numeric = now.select_dtypes(float).columns
    if not now.drop(columns=numeric).equals(then.drop(columns=numeric)):
        return np.inf
    new, old = now[numeric].to_numpy(), then[numeric].to_numpy()
    differs = (new != old) & ~(np.isnan(new) & np.isnan(old))
    with np.errstate(invalid="ignore"):
        gaps = np.abs(new - old)[differs] / np.maximum(np.abs(old[differs]), 1)
    return float(np.where(np.isnan(gaps), np.inf, gaps).max(initial=0))
