import ast
import dataclasses
import inspect

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, refused

import clusterfx as cfx
from clusterfx import api
from clusterfx.inputs.study import prepare
from clusterfx.protocol import TREATED, UNTREATED, WHOLE, Analysis, Estimates, Loadings

BELOW = {"errors", "numerics", "inputs", "protocol"}
MAY_IMPORT = {
    "errors": set(),
    "numerics": {"errors"},
    "inputs": {"errors", "numerics"},
    "protocol": BELOW,
    "blocks": BELOW,
    "designs": BELOW | {"blocks"},
    "results": BELOW,
    "planning": {"errors", "numerics", "inputs"},
    "replication": BELOW | {"results"},
    "inferference": BELOW | {"results"},
    "api": BELOW | {"designs", "results"},
    "datasets": BELOW | {"designs", "results", "planning", "api"},
}
FILES = [path.relative_to(ROOT) for path in sorted((ROOT / "clusterfx").rglob("*.py"))]


def imports(path):
    for node in ast.walk(ast.parse((ROOT / path).read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_follow_the_layers():
    wrong = []
    for path in FILES:
        _, layer, *rest = path.with_suffix("").parts
        layer = "errors" if layer in ("limits", "notes") else layer
        if layer in ("__init__", "__main__", "cli"):
            continue
        for package, *names in imports(path):
            if package == "clusterfx":
                names = ["errors"] if names[:1] in (["limits"], ["notes"]) else names
                allowed = bool(names) and names[0] in MAY_IMPORT[layer] | {layer}
                if allowed and names[0] == layer == "designs":
                    allowed = names[1] == rest[0]
            else:
                allowed = layer != "numerics" or package not in ("pandas", "formulaic")
            wrong += [] if allowed else [(str(path), package, names)]
    assert wrong == []


@pytest.mark.parametrize("module", [cfx, cfx.datasets, cfx.inferference])
def test_public_names_have_an_example(module):
    for name in module.__all__:
        value = getattr(module, name)
        members = inspect.getmembers(value) if value is cfx.Results else []
        for part in [value, *(member for key, member in members if not key.startswith("_"))]:
            assert inspect.ismodule(part) or ">>>" in inspect.getdoc(part), (name, part)


@dataclasses.dataclass(frozen=True)
class Matched:
    """The options of a fifth design, written as docs/architecture.md says."""


class MatchedAnalysis(Analysis):
    title = "Matched sets"

    def __init__(self, request, options):
        study = prepare(request)
        super().__init__(study, {}, len(study.outcome))
        self.facts["Estimator"] = "mean difference"
        self.labels = study.group.levels
        arms = pd.Series(study.outcome).groupby([study.treated, study.group.codes])
        self.terms, self.sizes = (
            table.unstack().to_numpy() for table in (arms.mean(), arms.size())
        )

    def means(self, alphas):
        mean, count = self.terms.mean(axis=1, keepdims=True), len(self.labels)
        loadings = (self.terms - mean) / np.sqrt(count * (count - 1))
        return Estimates(
            mean[None, None], [WHOLE], [UNTREATED, TREATED], alphas, Loadings(loadings)
        )

    def group_estimates(self):
        gaps = self.terms[1] - self.terms[0]
        yield {"group": self.labels, "subgroup": np.nan, "quantity": "ate", "estimate": gaps}

    def observed_coverage(self):
        return self.sizes[1] / self.sizes.sum(axis=0)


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
    assert fit.plot().axes[0].get_yticklabels()[0].get_text() == "Average effect"
    with refused("only for observational studies"):
        cfx.bootstrap(fit)
