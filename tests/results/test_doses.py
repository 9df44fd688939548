"""Uptake as an amount, whose complier effects are per unit."""

import numpy as np
import pandas as pd
import pytest
from support import clustered, refused, warned

import clusterfx as cfx

DESIGNS = {
    "blocked": ("y ~ treat", {"cluster": "g"}),
    "cre_pps": ("y ~ treat | g", {}),
    "two_stage": ("y ~ treat | g", {"allocation": "allocation"}),
}


def course(design="blocked"):
    """Each week attended adds 0.25."""
    rng = np.random.default_rng(0)
    alpha = [0.3, 0.7] if design == "two_stage" else None
    data = cfx.assign(clustered(clusters=80, sizes=(8, 14)), cluster="g", alpha=alpha, seed=1)
    data["weeks"] = rng.binomial(12, 0.1 + 0.5 * data["treat"])
    return data.assign(y=data["y"] + 0.25 * data["weeks"])


def fitted(data, design="blocked"):
    formula, options = DESIGNS[design]
    return cfx.fit(formula, data, design, uptake="weeks", **options)


def words(fit):
    return " ".join(str(fit.summary()).split())


def test_a_dose_gives_two_stage_least_squares_with_its_robust_error():
    data = course()
    fit = cfx.fit("y ~ treat", data, "blocked", uptake="weeks", variance="hc1")
    instruments = np.column_stack([np.ones(len(data)), data["treat"]])
    regressors = np.column_stack([np.ones(len(data)), data["weeks"]])
    bread = np.linalg.inv(instruments.T @ regressors)
    slopes = bread @ instruments.T @ data["y"]
    influence = bread[1] @ instruments.T * (data["y"] - regressors @ slopes)
    error = np.sqrt((influence**2).sum() * len(data) / (len(data) - 2))
    assert fit.params["complier_ate"] == pytest.approx(slopes[1])
    assert fit.bse["complier_ate"] == pytest.approx(error)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("unit", [7, 1 / 12, 1e-15])
def test_the_effect_is_per_unit_wherever_the_doses_start(design, unit):
    data = course(design)
    name = "complier_direct(0.3)" if design == "two_stage" else "complier_ate"
    weeks = fitted(data, design).confint().loc[name]
    other = fitted(data.assign(weeks=(data["weeks"] + 3) * unit), design).confint().loc[name]
    np.testing.assert_allclose(other * unit, weeks, rtol=1e-6)
    assert weeks["conf_low"] < 0.25 < weeks["conf_high"]


def test_only_a_dose_is_said_to_be_per_unit():
    data = course()
    assert "weeks, a dose from 0 to 12. Complier effects are per unit" in words(fitted(data))
    assert "per unit" in words(fitted(data.assign(weeks=data["weeks"] / 12)))
    assert "per unit" in words(fitted(data.assign(weeks=12 * (data["weeks"] > 3))))
    assert "per unit" not in words(fitted(data.assign(weeks=data["weeks"] > 3)))
    nulls = cfx.randomization_test(fitted(data), reps=99, seed=1).attrs["nulls"]
    assert nulls["complier_ate"].endswith("per unit") and "per unit" not in nulls["ate"]


def test_the_first_stage_of_a_dose_has_no_odds():
    with refused("runs from 0 to 12"):
        fitted(course()).first_stage.effects(scale="odds_ratio")


@pytest.mark.parametrize("answers", [(1, 2), (-1, 1), (0, 1, 9), (1, 2, 98, 99), (0, 1, -1)])
def test_coded_answers_are_not_taken_for_doses(answers):
    data = course()
    with refused("Recode it as 0 and 1"):
        fitted(data.assign(weeks=np.resize(answers, len(data))))


@pytest.mark.parametrize(
    ("codes", "warns"),
    [((2, 3, 1), True), ((2, 0, 1), True), ((1, 2, 3), True), ((0, 1, 2), False)],
)
def test_a_few_whole_numbers_that_may_be_answers_get_a_warning(codes, warns):
    data = course()
    data["weeks"] = np.take(codes, np.digitize(data["weeks"], [4, 5]))
    assert warned(lambda: fitted(data), "stand for answers") == warns


def test_labelled_answers_are_not_taken_for_doses():
    data = course().assign(weeks=lambda d: d["weeks"] % 3)
    data.attrs["value_labels"] = {"weeks": {0: "no", 1: "yes"}}
    with refused("must be 0/1"):
        fitted(data)


def test_bad_doses_are_caught():
    data = course()
    coded = data.assign(weeks=data["weeks"].mask(data.index < 9, -999))
    assert warned(lambda: fitted(coded), "-999")
    with refused("infinite"):
        fitted(data.assign(weeks=pd.Series(data["weeks"], dtype=float).replace(3, np.inf)))
