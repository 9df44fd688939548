"""Several outcomes in one call."""

import io
import pickle
import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import DESIGNS, followed_study, refused

import clusterfx as cfx
from clusterfx.blocks.plan import Plan
from clusterfx.cli import main
from clusterfx.designs.observational import fitted

NAMES = ["y1", "y2", "rate(cases, years)", "y3", "risk(time, event, at=5)", "I(y1 + y2)"]
OPTIONS = [
    *((design, {}) for design in DESIGNS),
    ("blocked", {"variance": "small_sample", "weights": "n"}),
    ("blocked", {"variance": "hc2", "adjust": "interacted"}),
    ("blocked", {"uptake": "took"}),
    ("two_stage", {"estimator": "hajek", "strata": "b", "uptake": "took"}),
    ("observational", {"weighting": "count", "estimator": "dr_wls"}),
    ("observational", {"policy": "correlated"}),
    ("observational", {"estimator": "reg"}),
]


def with_gaps(design):
    data, terms, options = followed_study(design)
    data["took"] = data["treat"] * (data["x"] > -1)
    data.loc[::9, ["y2", "y3"]] = np.nan
    data.loc[data["g"] == 3, "time"] = np.nan
    data.loc[1::17, "x"] = np.nan
    data.loc[2::50, "x"] = -999
    return data, f"{terms} + x", options | {"by": "kind", "missing": "indicator"}


def caught(call):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always", cfx.ClusterfxWarning)
        call()
    return found


@pytest.fixture(scope="module")
def several():
    data, terms, options = with_gaps("blocked")
    return cfx.fit(f"y1 + y2 + y3 ~ {terms}", data, **options)


@pytest.mark.parametrize(("design", "more"), OPTIONS)
def test_each_outcome_is_its_own_fit_to_the_last_digit_and_note(design, more):
    data, terms, options = with_gaps(design)
    names = [name for name in NAMES if not (name.startswith("rate") and "uptake" in more)]
    together = cfx.fit(f"{' + '.join(names)} ~ {terms}", data, **options | more)
    together = pickle.loads(pickle.dumps(together))
    assert list(together) == names
    for name in names:
        alone = cfx.fit(f"{name} ~ {terms}", data, **options | more)
        assert together[name].summary().as_csv() == alone.summary().as_csv()
        assert together[name].formula == alone.formula
        for table in ("means", "group_estimates", "cov_params"):
            one, other = (getattr(fit, table)() for fit in (together[name], alone))
            pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_learned_outcomes_are_their_own_fits_too():
    data, terms, options = followed_study("observational", clusters=30)
    options |= {"estimator": "dml", "folds": 2, "propensity": "x"}
    together = cfx.fit(f"y1 + y3 ~ {terms} + x", data, **options)
    assert together["y3"].effects().equals(cfx.fit(f"y3 ~ {terms} + x", data, **options).effects())


def test_what_is_free_of_the_outcome_is_done_once(monkeypatch):
    calls = []

    def counting(function):
        return lambda *given, **named: calls.append(1) or function(*given, **named)

    monkeypatch.setattr(fitted, "find_propensity", counting(fitted.find_propensity))
    data, terms, options = with_gaps("observational")
    cfx.fit(f"y1 + y2 + y3 ~ {terms}", data, **options)
    assert len(calls) == 1
    monkeypatch.setattr(Plan, "__init__", counting(Plan.__init__))
    data, terms, options = followed_study("blocked")
    fit = cfx.fit(f"y1 + y2 + y3 ~ {terms} + x", data, **options)
    assert len(calls) == 2
    assert fit["y1"]._tables.analysis.trial.models is None


def test_tables_are_stacked_under_a_first_column(several):
    for table in ("effects", "means", "confint"):
        found = getattr(several, table)(level=0.9)
        assert found.columns[0] == "outcome"
        for name, fit in several.items():
            own = found[found["outcome"] == name].drop(columns="outcome")
            expected = getattr(fit, table)(level=0.9)
            pd.testing.assert_frame_equal(own.set_axis(expected.index), expected)
    assert several.effects(scale="ratio", effect="ate").attrs == {"scale": "ratio"}


def test_a_shared_note_stands_once_and_another_names_its_outcomes():
    data, _, _ = with_gaps("blocked")
    data["y3"] = data["y3"] * (data.index < 20)

    def fit():
        return cfx.fit("y1 + y2 + y3 ~ treat + x", data, "blocked")

    text = " ".join(str(fit().summary()).split())
    assert text.count("'x' in") == 1
    assert text.count("Missing values:") == 1
    assert "'y2' in" in text and "'y3' in" in text
    assert text.count('cfx.fit("y1 + y2 + y3 ~ treat + x"') == 1
    assert "y3: The events are too few" in text
    kinds = [warning.category for warning in caught(fit)]
    assert len(kinds) == len(set(kinds)) > 2


def test_facts_that_differ_say_whose_they_are(several):
    people = [several[name].nobs for name in ("y1", "y2")]
    assert f"{people[0]} (for y1); {people[1]} (for y2, y3)" in str(several.summary())
    assert "y3" in repr(several) and "y3" in several._repr_html_()


def test_names_stay_text_and_mistakes_say_what_to_do(several):
    data, _, _ = followed_study("blocked")
    fit = cfx.fit("`<b>a_1</b>` + y2 ~ treat", data.rename(columns={"y1": "<b>a_1</b>"}), "blocked")
    assert fit["<b>a_1</b>"] is fit["`<b>a_1</b>`"]
    assert "<b>" not in fit.summary(p_adjust="holm").as_html()
    assert "a_1" not in fit.summary(p_adjust="holm").as_latex()
    with pytest.raises(KeyError, match="Did you mean 'y1'"):
        several["Y1"]
    with pytest.raises(AttributeError, match=r"fit\['y1'\].params"):
        _ = several.params
    with refused("For the outcome 'y1'"):
        several.effects(scale="odds_ratio")
    with refused("one outcome at a time"):
        cfx.bootstrap(several)


def test_a_plot_gives_each_unit_an_axis_and_ratios_a_shared_one(several):
    axes = several.plot().axes
    for panel, fit in zip(axes, several.values(), strict=True):
        np.testing.assert_allclose(np.sort(panel.lines[0].get_xdata()), np.sort(fit.params))
    assert np.ptp(axes[1].get_xlim()) > 50 * np.ptp(axes[2].get_xlim())
    assert len({panel.get_xlim() for panel in several.plot(scale="ratio").axes}) == 1
    assert len(several.plot("means").axes) == 3
    with refused("a list of 3"):
        several.plot(ax=plt.subplots()[1])
    plt.close("all")


def test_compare_has_a_column_and_a_panel_for_each_outcome(several):
    table = cfx.compare(several)
    np.testing.assert_array_equal(table["estimate_y2"], several["y2"].params)
    assert str(table.summary()).count("Missing values") == 1
    both = cfx.compare({"a": several, "b": several, "c": several["y1"]})
    assert both["estimate_a: y3"].equals(both["estimate_b: y3"])
    assert [axes.get_title("left") for axes in both.plot().axes] == ["y1", "y2", "y3"]
    plt.close("all")


def test_a_rate_and_a_plain_outcome_share_their_rows_in_a_comparison():
    data, terms, options = followed_study("blocked")
    assert len(cfx.compare(cfx.fit(f"y1 + rate(cases, years) ~ {terms}", data, **options))) == 1


def test_monte_carlo_judges_each_outcome_by_its_own_truth():
    def run(formula, generate=cfx.datasets.outcomes_trial, **truth):
        def analyse(data):
            return cfx.fit(formula, data, "blocked")

        return cfx.monte_carlo(lambda rng: generate(4, seed=rng), analyse, reps=4, seed=1, **truth)

    both = run("days_absent + score ~ treat")
    assert both["outcome"].tolist() == ["days_absent", "score"]
    assert both["truth"][0] == 0 and 15 < both["truth"][1] < 30
    pd.testing.assert_series_equal(
        run("score ~ treat").iloc[0], both.iloc[1, 1:], check_names=False
    )
    given = run("days_absent + score ~ treat", truth={"score": {"ate": 20}, "days_absent": 0})
    assert given["truth"].tolist() == [0, 20]
    other = run("score + pretest ~ treat", cfx.datasets.blocked_trial)
    assert other["truth"].isna().tolist() == [False, True]
    with refused("'passed'"):
        run("passed + score ~ treat", truth={"score": 1, "pass": 0})


def test_the_command_line_takes_several_outcomes(tmp_path, capsys):
    data, terms, options = followed_study("two_stage")
    data.to_csv(tmp_path / "trial.csv", index=False)
    formula = f"y1 + rate(cases, years) ~ {terms}"
    call = ["fit", formula, str(tmp_path / "trial.csv"), "--design", "two_stage", "--alpha", "0.7"]
    call += ["--set", "allocation=allocation", "--p-adjust", "holm"]
    assert main([*call, "--format", "csv", "--plot", str(tmp_path / "a.png")]) == 0
    printed = capsys.readouterr()
    expected = cfx.fit(formula, data, **options).effects(0.7, p_adjust="holm")
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(printed.out))["p_adjusted"], expected["p_adjusted"]
    )
    assert "family is 10 tests" in printed.err
    assert main(call) == 0
    assert "person-time" in capsys.readouterr().out
    plt.close("all")


def test_a_summary_says_once_what_risks_and_rates_share():
    data, terms, options = followed_study("two_stage")
    outcomes = "risk(time, event, at=5) + rmst(time, event, at=5) + rate(event, time + 1)"
    fit = cfx.fit(f"{outcomes} ~ {terms}", data, **options)
    text = " ".join(str(fit.summary(scale="efficacy")).split())
    for once in ("randomization at both stages", "Follow-up to 5", "negative efficacy", "People:"):
        assert text.count(once) == 1
    assert "Rows:" not in text
    assert (
        "not widened for the other outcomes" in fit.effects(simultaneous=True).attrs["remarks"][0]
    )
