"""A fifth design, written as CONTRIBUTING.md says."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import refused

import clusterfx as cfx
from clusterfx import api
from clusterfx.inputs.study import prepare
from clusterfx.protocol import (
    TREATED,
    UNTREATED,
    WHOLE,
    Analysis,
    Estimates,
    Influence,
    JointByInfluence,
    RowMap,
)


@dataclasses.dataclass(frozen=True)
class Matched:
    """It has no options."""


class MatchedAnalysis(Analysis):
    title = "Matched sets"

    def __init__(self, request, options):
        study = prepare(request)
        super().__init__(study, {}, len(study.outcome))
        self.facts["Estimator"] = "mean difference"
        self.row_map = RowMap.of(study)
        self.outcome = study.outcome.copy()
        self.treated = study.treated
        self.sets = study.group

    def terms(self, outcome):
        """(arms, sets)."""
        cells = pd.Series(outcome).groupby([self.treated, self.sets.codes])
        return cells.mean().unstack().to_numpy()

    def estimate(self, outcome):
        terms, count = self.terms(outcome), len(self.sets)
        mean = terms.mean(axis=1, keepdims=True)
        influence = Influence((terms - mean) / np.sqrt(count * (count - 1)))
        return Estimates(mean[None, None], [WHOLE], [UNTREATED, TREATED], [None], influence)

    def means(self, alphas):
        return self.estimate(self.outcome)

    def with_outcomes(self, columns):
        further = [self.row_map.arrange(column, ~np.isnan(self.outcome)) for column in columns]
        joint = JointByInfluence([self.estimate(values) for values in (self.outcome, *further)])
        return lambda alphas: joint

    def group_estimates(self):
        untreated, treated = self.terms(self.outcome)
        labels = {"group": self.sets.levels, "subgroup": np.nan, "quantity": "ate"}
        yield {**labels, "estimate": treated - untreated}

    def observed_coverage(self):
        return np.bincount(self.sets.codes, self.treated) / np.bincount(self.sets.codes)

    def group_sizes(self):
        return "block", np.bincount(self.sets.codes)


def test_a_fifth_design_gets_every_result_from_one_line(monkeypatch):
    monkeypatch.setitem(api.DESIGNS, "matched", (Matched, MatchedAnalysis))
    y = np.random.default_rng(0).normal(5, size=(30, 2))
    data = {"y": y.ravel(), "t": np.tile([0, 1], 30), "pair": np.repeat(np.arange(30), 2)}
    fit = cfx.fit("y ~ t | pair", data, "matched")
    assert fit.tvalues["ate"] == pytest.approx(stats.ttest_rel(y[:, 1], y[:, 0]).statistic)
    assert fit.effects(scale="ratio").estimate[0] == pytest.approx(y[:, 1].sum() / y[:, 0].sum())
    np.testing.assert_allclose(fit.means().std_error, stats.sem(y))
    np.testing.assert_allclose(fit.group_estimates().estimate, y[:, 1] - y[:, 0])
    assert "Matched sets" in str(fit.summary())
    assert "| Blocks | 30 |" in cfx.compare({"a": fit}).summary().as_markdown()
    assert fit.plot().axes[0].get_yticklabels()[0].get_text() == "Average effect"

    joint = fit._tables.analysis.with_outcomes([y.ravel() ** 2])((None,))
    found = joint.effects(fit._tables.shown.pairs.contrasts()).covariance[0]
    np.testing.assert_allclose(found, np.cov(np.diff(y)[:, 0], np.diff(y**2)[:, 0]) / 30)
    for lacking in (fit.balance, fit.diagnostics, lambda: cfx.bootstrap(fit)):
        with refused("exist only for"):
            lacking()
