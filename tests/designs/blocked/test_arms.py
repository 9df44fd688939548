import itertools
import json

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import NUMBERS, assert_same, clustered, reference, refused

import clusterfx as cfx
from clusterfx.cli import main

STAR = {
    "ols_unblocked": ("", {}),
    "lin_experience": (" + teacher_experience", {"adjust": "interacted"}),
    "lin_blocks": (" | school", {"variance": "design"}),
    "fixed_effects": (" | school", {"pooling": "fixed_effects"}),
    "fixed_effects_experience": (" | school + teacher_experience", {"pooling": "fixed_effects"}),
}


@pytest.mark.parametrize("case", STAR)
def test_star_agrees_with_estimatr(case):
    data, (terms, options) = reference("data/star_three_arms"), STAR[case]
    options = {"variance": "hc2", "control": "regular", "missing": "drop"} | options
    fit = cfx.fit(f"math ~ class_type{terms}", data, "blocked", **options)
    expected = reference("expected/estimatr_star_three_arms").query("case == @case")
    ours = pd.concat([fit.effects(), fit.effects(reference="aide")]).set_index(["arm", "reference"])
    keys = list(zip(expected["treatment"], expected["reference"]))
    np.testing.assert_allclose(ours.loc[keys, NUMBERS], expected[NUMBERS], 1e-8)
    assert fit.nobs == expected["nobs"].iloc[0]
    joint = reference("expected/estimatr_star_three_arms_joint").set_index("case")
    assert fit.wald_test()["statistic"].item() == pytest.approx(joint["statistic"][case], 1e-8)


@pytest.mark.parametrize("design", ["blocked", "observational", "two_stage", "cre_pps"])
def test_two_arms_through_control_equal_the_coded_fit_and_a_third_is_blockeds_alone(design):
    data = clustered(sizes=(6, 7))
    if design != "observational":
        alpha = [1 / 3, 2 / 3] if design == "two_stage" else None
        data = cfx.assign(data, cluster="g", alpha=alpha, seed=1).assign(t=lambda d: d["treat"])
    formula = "y ~ t + x" if design == "blocked" else "y ~ t | g + x"
    for codes in (["z", "a"], [2, 1], [1, 0]):
        coded = data.assign(t=np.array(codes)[data["t"]])
        fits = cfx.fit(formula, coded, design, control=codes[0]), cfx.fit(formula, data, design)
        pd.testing.assert_frame_equal(*(fit.effects() for fit in fits))
    if design != "blocked":
        with refused(r"3 arms.*isin\(\[0, 1\]\)"):
            cfx.fit(formula, data.assign(t=data["g"] % 3), design, control=0)


def test_the_refusal_shows_control_and_a_wrong_control_shows_the_values():
    data = {"arm": ["cash", "books", "control"] * 6, "y": np.arange(18.0)}
    with refused('control="control"'):
        cfx.fit("y ~ arm", data, "blocked")
    with refused("'none' is none.*'books', 'cash', 'control'"):
        cfx.fit("y ~ arm", data, "blocked", control="none")
    with refused("limit is 20"):
        cfx.fit("y ~ arm", {"arm": np.arange(90) % 30, "y": np.arange(90)}, "blocked", control=0)


def test_a_labelled_control_is_named_by_label_or_code(tmp_path):
    data = pd.DataFrame({"arm": [1, 2, 3] * 9, "y": np.sin(np.arange(27))})
    labels = {"arm": {1: "Treatment", 2: "Placebo", 3: "Half"}}
    pyreadstat.write_dta(data, path := tmp_path / "a.dta", variable_value_labels=labels)
    fits = [cfx.fit("y ~ arm", path, "blocked", control=c) for c in (2, "Placebo")]
    assert_same(*fits)
    assert fits[0].params.index.tolist() == ["ate(Treatment, Placebo)", "ate(Half, Placebo)"]
    assert fits[0].effects(reference=3)["reference"].eq("Half").all()
    with pytest.warns(cfx.DesignWarning, match="wrong sign"):
        cfx.fit("y ~ arm", path, "blocked", control=1)


def test_by_enumeration_estimates_are_unbiased_and_variances_conservative():
    outcomes = np.random.default_rng(0).normal(size=(3, 6)) * [[1], [2], [3]]
    assignments, tables = set(itertools.permutations([0, 0, 1, 1, 2, 2])), []
    for arm in map(list, assignments):
        data = {"arm": arm, "y": outcomes[arm, range(6)]}
        tables.append(cfx.fit("y ~ arm", data, "blocked", control=0).effects()[NUMBERS])
    estimate, error = np.transpose(tables)
    effects = outcomes[1:] - outcomes[0]
    np.testing.assert_allclose(estimate.mean(axis=1), effects.mean(axis=1))
    excess = (error**2).mean(axis=1) - estimate.var(axis=1)
    np.testing.assert_allclose(excess, effects.var(axis=1, ddof=1) / 6)


def trial(per_block):
    data = clustered(clusters=72, sizes=(4, 9)).assign(b=lambda d: d["g"] // per_block)
    arms = {"a": 1, "b": 1, "c": 1}
    return cfx.assign(data, cluster="g", block="b", arms=arms, seed=1).assign(w=np.exp(data["z"]))


@pytest.mark.parametrize("variance", ["design", "small_sample", "hc1", "hc2"])
@pytest.mark.parametrize("per_block", [3, 12])
@pytest.mark.parametrize(
    "options", [{}, {"pooling": "fixed_effects"}, {"adjust": "interacted", "weights": "w"}], ids=str
)
def test_contrasts_add_up_and_do_not_depend_on_the_control(variance, per_block, options):
    options = options | {"cluster": "g", "by": "kind", "variance": variance}
    one, other = (
        cfx.fit("y ~ treat | b + x", trial(per_block), "blocked", control=c, **options)
        for c in "ab"
    )
    columns = [*NUMBERS, "df"]
    assert one.effects()[columns].notna().all(axis=None)
    np.testing.assert_allclose(one.effects(reference="b")[columns], other.effects()[columns], 1e-7)
    gap = one.t_test("ate(c, a) - ate(b, a)")
    np.testing.assert_allclose(gap[NUMBERS].iloc[0], other.effects()[NUMBERS].iloc[1])
    np.testing.assert_allclose(one.wald_test()["statistic"], other.wald_test()["statistic"], 1e-7)
    assert one.test_subgroups()["arm"].tolist() == ["b", "c"]


@pytest.mark.parametrize("options", [{}, {"sizes": "expected"}, {"variance": "small_sample"}])
def test_without_covariates_a_contrast_is_that_of_its_two_arms_alone(options):
    data, options = trial(12), {"control": "a", **options}
    three = cfx.fit("y ~ treat", data, "blocked", cluster="g", **options).effects()
    two = cfx.fit("y ~ treat", data.query("treat != 'b'"), "blocked", cluster="g", **options)
    np.testing.assert_allclose(three[NUMBERS].iloc[1], two.effects()[NUMBERS].iloc[0])


def test_tables_plots_comparisons_and_simulations_follow(tmp_path, capsys):
    study = cfx.datasets.three_arm_trial(seed=1)
    fit = study.fit(by="income")
    assert fit.effects().columns[:3].tolist() == ["effect", "arm", "subgroup"]
    assert fit.means()["treatment"].tolist()[:3] == ["none", "books", "tutor"]
    assert set(fit.group_estimates()["treatment"]) == {"none", "books", "tutor"}
    assert "ate(tutor, none)[low]" in str(fit.summary())
    assert "tutor vs none" in str(fit.plot().axes[0].get_yticklabels())
    assert len(fit.plot("means").legends[0].get_texts()) == 3
    both = cfx.compare({"a": fit, "b": study.fit(variance="hc2")})
    assert len(both) == 8 and both["estimate_b"].notna().sum() == 2
    table = cfx.monte_carlo(
        lambda rng: cfx.datasets.three_arm_trial(seed=rng),
        lambda data: cfx.fit(study.formula, data, "blocked", control="none"),
        reps=30,
        seed=1,
    )
    assert table["arm"].tolist() == ["books", "tutor"]
    assert (table["bias"].abs() < 4 * table["bias_mcse"]).all()
    study.data.to_csv(path := tmp_path / "a.csv")
    options = ["--design", "blocked", "--set", "control=none", "--format", "json"]
    assert main(["fit", study.formula, str(path), *options]) == 0
    assert [row["arm"] for row in json.loads(capsys.readouterr().out)] == ["books", "tutor"]


def test_assign_deals_arms_by_their_shares():
    people = {"b": np.repeat(range(200), 10)}
    shares = {"x": 0.25, "y": 0.7, "z": 0.05}
    data = cfx.assign(people, block="b", arms=shares, seed=1)
    counts = pd.crosstab(data["b"], data["treat"])
    assert counts["x"].isin([2, 3]).all() and counts["z"].eq(1).all()
    assert data.equals(cfx.assign(people, block="b", arms=dict(reversed(shares.items())), seed=1))
    with refused("sum to 1"):
        cfx.assign(people, arms={"x": 0.5, "y": 0.3})
