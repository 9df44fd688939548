"""What every listed estimator must do. A new one joins by being listed."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from support import NUMBERS, assert_same

import clusterfx as cfx
from clusterfx.blocks.variances import VARIANCES
from clusterfx.designs.cre_pps.estimators import ESTIMATORS as SAMPLED
from clusterfx.designs.observational.estimators import ESTIMATORS as OBSERVATIONAL
from clusterfx.designs.observational.estimators import OutcomeUse
from clusterfx.designs.two_stage.estimators import ESTIMATORS as TWO_STAGE
from validation.sameness import studies


@dataclass(frozen=True)
class Listed:
    """An estimator, a study for it, and what it declares."""

    name: str
    design: str
    data: pd.DataFrame
    options: dict
    normalized: bool = True
    learns: bool = False

    def fit(self, data=None, outcome="y", **options):
        group = "b" if self.design == "blocked" else "g"
        formula = f"{outcome} ~ t | {group} + x"
        data = self.data if data is None else data
        return cfx.fit(formula, data, self.design, **{"by": "kind", **self.options, **options})


def listed():
    data = studies.observational(60, (4, 10))
    for name, estimator in OBSERVATIONAL.items():
        learns = estimator.tags.outcome_model is OutcomeUse.LEARNED
        options = {"estimator": name, "alpha": [0.4, 0.6], **({"folds": 2} if learns else {})}
        yield Listed(name, "observational", data, options, estimator.tags.normalized, learns)
    data = studies.two_stage()
    for name, estimator in TWO_STAGE.items():
        options = {"estimator": name, "allocation": "arm"}
        yield Listed(name, "two_stage", data, options, estimator.normalized)
    data, frame = studies.sampled([10, 12])
    for name, estimator in SAMPLED.items():
        options = {"estimator": name, "sampling": "srs", "size": "size", "strata": "b"}
        yield Listed(name, "cre_pps", data, {**options, "frame": frame}, estimator.normalized)
    data = studies.blocked([9, 10, 12], (4, 12))
    for name in VARIANCES:
        yield Listed(name, "blocked", data, {"variance": name, "cluster": "g"})


@pytest.fixture(scope="module", params=list(listed()), ids=lambda own: f"{own.design}-{own.name}")
def estimator(request):
    return request.param


@pytest.fixture(scope="module")
def fit(estimator):
    return estimator.fit()


def test_it_gives_estimates_with_errors_and_its_summary_names_it(estimator, fit):
    whole = fit.means().query("subgroup != subgroup")
    assert len(whole) and (whole["std_error"] > 0).all() and np.isfinite(whole["estimate"]).all()
    assert estimator.name.replace("hc1", "CR1").replace("hc2", "CR2") in str(fit.summary())


def test_the_order_of_the_rows_changes_nothing(estimator, fit):
    assert_same(estimator.fit(estimator.data.sample(frac=1, random_state=5)), fit)


def test_the_labels_change_nothing(estimator, fit):
    def relabelled(table):  # seeded folds follow the labels' order, so for learners it is kept
        return table.assign(g=[f"c{g if estimator.learns else 999 - g:03}" for g in table["g"]])

    data = relabelled(estimator.data).assign(kind=estimator.data["kind"].map(ord))
    options = {k: relabelled(v) for k, v in estimator.options.items() if k == "frame"}
    assert_same(estimator.fit(data.set_axis(data.index * 0), **options), fit, rtol=1e-6)


def test_a_covariates_unit_changes_nothing(estimator, fit):
    data = estimator.data.assign(x=1000 + 50 * estimator.data["x"])
    assert_same(estimator.fit(data), fit, rtol=1e-6)


def test_the_outcomes_unit_is_that_of_the_estimates(estimator, fit):
    scaled = estimator.fit(outcome="I(1024 * y)")
    np.testing.assert_allclose(scaled.effects()[NUMBERS], 1024 * fit.effects()[NUMBERS], 1e-6)
    np.testing.assert_allclose(scaled.pvalues, fit.pvalues, 1e-6)


def test_a_shifted_outcome_shifts_the_means_if_it_says_so(estimator, fit):
    shifted = estimator.fit(outcome="I(y + 100)").means()[NUMBERS]
    expected = fit.means()[NUMBERS] + [100, 0]
    assert np.allclose(shifted, expected, rtol=1e-6, equal_nan=True) == estimator.normalized


def test_subgroups_leave_the_whole_sample_as_it_was(estimator, fit):
    whole = estimator.fit(by=None).effects()
    np.testing.assert_allclose(fit.effects()[NUMBERS][: len(whole)], whole[NUMBERS], atol=1e-12)
    assert fit.effects()["subgroup"].dropna().unique().tolist() == ["a", "b", "c"]


def test_a_subgroup_of_everyone_is_the_whole_sample(estimator):
    if estimator.design == "cre_pps":
        pytest.skip("its subgroups have one estimator, whichever the whole sample has")
    means = replace(estimator, data=estimator.data.assign(kind="all")).fit().means()
    whole, subgroup = (means[NUMBERS][means["subgroup"].isna() == own] for own in (True, False))
    np.testing.assert_allclose(subgroup, whole, 1e-7)


def test_a_pickle_gives_the_same_results(fit):
    again = pickle.loads(pickle.dumps(fit))
    assert str(again.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(again.group_estimates(), fit.group_estimates())


def test_a_further_outcome_has_the_results_of_its_own_fit(estimator, fit):
    alone = estimator.fit(outcome="ill")._tables
    joint = fit._tables.analysis.with_outcomes([estimator.data["ill"]])(alone.grid)
    found = joint.effects(alone.shown.pairs.contrasts())
    np.testing.assert_allclose(found.estimates[:, 0], fit.params, 1e-9)
    np.testing.assert_allclose(found.covariance[:, 0, 0], fit.bse**2, 1e-9)
    np.testing.assert_allclose(joint.outcomes[1].values, alone.default.values, 1e-6, 1e-12)
    np.testing.assert_allclose(found.covariance[:, 1, 1], alone.shown_variance, 1e-6, 1e-12)
