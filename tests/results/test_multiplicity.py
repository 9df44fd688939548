"""p_adjust=, for outcomes, subgroups and arms."""

import numpy as np
import pytest
from statsmodels.stats.multitest import fdrcorrection_twostage, multipletests
from support import followed_study, reference, refused

import clusterfx as cfx
from clusterfx.inference.multiplicity import adjusted_p_values

COLUMNS = {"bonferroni": "bonferroni", "holm": "holm", "fdr": "bh", "sharpened": "sharpened_q"}


@pytest.mark.parametrize("method", COLUMNS)
def test_four_families_agree_with_r(method):
    families = reference("expected/adjusted_p_values").groupby("family")
    assert len(families) == 4
    for _, family in families:
        found = adjusted_p_values(np.append(family["p"], np.nan), method)
        np.testing.assert_allclose(found, np.append(family[COLUMNS[method]], np.nan), 1e-8)


def test_a_sharpened_q_value_is_the_least_at_which_two_stages_reject():
    p_values = np.random.default_rng(0).random(12) ** 3
    for q, test in zip(adjusted_p_values(p_values, "sharpened"), range(12)):
        for level, rejects in ((q, True), (q - 0.001, False)):
            assert fdrcorrection_twostage(p_values, level, method="bky")[0][test] == rejects


def test_the_family_is_the_rows_returned_less_those_at_the_reference():
    fit = cfx.datasets.two_stage_trial(seed=1).fit(by="language")
    table = fit.effects(effect=["indirect", "total"], p_adjust="bonferroni")
    assert table.columns.tolist() == [*fit.effects().columns, "p_adjusted"]
    tested = table["alpha"] != table["reference"]
    assert table["p_adjusted"].notna().equals(tested)
    np.testing.assert_allclose(
        table["p_adjusted"][tested], np.minimum(12 * table["p_value"][tested], 1)
    )
    said = "12 tests: of indirect and total, at 2 coverages, in the whole sample and 2 subgroups"
    assert said in " ".join(repr(table).split())


def test_arms_are_a_family_in_tables_summaries_and_comparisons():
    fit = cfx.datasets.three_arm_trial(seed=1).fit()
    expected = multipletests(fit.pvalues, method="holm")[1]
    np.testing.assert_allclose(fit.effects(p_adjust="holm")["p_adjusted"], expected)
    summary = fit.summary(p_adjust="holm")
    assert repr(float(expected[1])) in summary.as_csv()
    assert "for 2 arms against the reference" in " ".join(str(summary).split())
    both = cfx.compare({"a": fit, "b": fit}, p_adjust="holm")
    np.testing.assert_allclose(both["p_adjusted_b"], expected)
    assert "p_adjusted_a" not in cfx.compare({"a": fit})
    with refused("p_adjust"):
        fit.effects(p_adjust="BH")


def test_outcomes_are_one_family_and_a_journals_stars_go_by_it():
    data, terms, options = followed_study("blocked", seed=3)
    data["y2"] += (
        100 * (0.2 - cfx.fit(f"y2 ~ {terms}", data, **options).params["ate"] / 100) * data["treat"]
    )
    fit = cfx.fit(f"y2 + y3 + x + n ~ {terms}", data, by="kind", **options)
    table = fit.effects(p_adjust="bonferroni")
    np.testing.assert_allclose(table["p_adjusted"], np.minimum(16 * table["p_value"], 1))
    compared = cfx.compare(fit, p_adjust="bonferroni")
    np.testing.assert_allclose(compared["p_adjusted_y3"], table["p_adjusted"][4:8])
    stars = compared.summary(stars=True).tables[0].as_text().count("*")
    assert stars == sum((table["p_adjusted"] < p).sum() for p in (0.05, 0.01, 0.001))
    assert stars < cfx.compare(fit).summary(stars=True).tables[0].as_text().count("*")


def test_simulated_power_goes_by_adjusted_p_values():
    def power(**adjust):
        def analyse(data):
            fit = cfx.fit("score + passed ~ treat", data, "blocked", by="income")
            return fit.effects(**adjust)

        generate = cfx.datasets.outcomes_trial
        return cfx.monte_carlo(lambda rng: generate(seed=rng), analyse, reps=20, seed=1)["power"]

    assert power(p_adjust="bonferroni").sum() < power().sum() - 0.5
