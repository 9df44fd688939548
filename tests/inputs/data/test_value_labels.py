import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import assert_same, noted, refused, warned

import clusterfx as cfx

CODES = pd.DataFrame({"z": [0, 1] * 60, "size": [1, 2, 3, 3, 2] * 24, "y": np.sin(range(120))})
SIZES = {"size": {1: "small", 2: "mid", 3: "large"}}


@pytest.fixture(params=["dta", "sav", "frame"])
def saved(request, tmp_path):
    def save(data, labels):
        kind = request.param.replace("frame", "dta")
        getattr(pyreadstat, f"write_{kind}")(
            data, tmp_path / f"a.{kind}", variable_value_labels=labels
        )
        return (
            cfx.read_data(tmp_path / "a.dta")
            if request.param == "frame"
            else tmp_path / f"a.{kind}"
        )

    return save


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("y ~ z + I(size == 3)", "y ~ z + I(size == 3)"),
        ("y ~ z + I(size == 'large')", "y ~ z + I(size == 3)"),
        ("y ~ z + I(size >= 'mid')", "y ~ z + I(size >= 2)"),
        ("y ~ z + I(size.isin([1, 'mid']))", "y ~ z + I(size < 3)"),
        ("y ~ z + size", "y ~ z + C(size)"),
        ("size ~ z", "size ~ z"),
        ("log(size) ~ z", "log(size) ~ z"),
    ],
)
def test_a_column_answers_to_its_labels_and_its_codes(saved, written, meant):
    assert_same(cfx.fit(written, saved(CODES, SIZES), "blocked"), cfx.fit(meant, CODES, "blocked"))


def test_labels_that_contradict_the_codes_warn_and_the_advice_works(saved):
    data = saved(CODES, {"z": {0: "Treatment", 1: "Control"}})
    assert warned(lambda: cfx.fit("y ~ z", data, "blocked"), "I(z == 0)")
    flipped = -cfx.fit("y ~ z", CODES, "blocked").params["ate"]
    for treated in ("0", "'Treatment'"):
        fit = cfx.fit(f"y ~ I(z == {treated})", data, "blocked")
        assert fit.params["ate"] == pytest.approx(flipped) and not noted(fit, "wrong sign")


def test_a_comparison_that_is_true_for_nobody_shows_the_values(saved):
    data = saved(CODES, SIZES)
    assert warned(lambda: cfx.fit("y ~ z + I(size == 'big')", data, "blocked"), "large")
    with refused("large"):
        cfx.fit("y ~ I(size == 'big')", data, "blocked")


def test_a_code_for_no_answer_warns_and_can_be_made_missing(saved):
    data = saved(CODES.assign(y=CODES["y"].mask(CODES.index < 3, -99)), {"y": {-99: "Don't know"}})
    assert warned(lambda: cfx.fit("y ~ z", data, "blocked"), "Don't know")
    if not isinstance(data, pd.DataFrame):
        for code in (-99, "Don't know"):
            cleaned = cfx.fit("y ~ z", cfx.read_data(data, na_values=code), "blocked")
            assert_same(cleaned, cfx.fit("y ~ z", CODES[3:], "blocked"))


@pytest.mark.parametrize("term", ["one", "C(one)", "word", "word:C(one)", "I(size > 0)"])
def test_a_covariate_that_is_constant_goes_with_a_note(term):
    fit = cfx.fit(f"y ~ z + {term}", CODES.assign(one=1, word="a"), "blocked")
    assert noted(fit, term.split(":")[0])


@pytest.mark.parametrize("arms", [["Active", "Control"], ["cash", "books", "control"]])
def test_no_suggestion_makes_the_controls_the_treated(arms):
    with refused("arm") as caught:
        cfx.fit("y ~ arm", {"arm": arms * 6, "y": np.arange(6.0 * len(arms))}, "blocked")
    assert "i(arm == 'control')" not in str(caught.value).lower().replace('"', "'")


@pytest.mark.parametrize(
    "term", ["C(size, Sum(omit=0))", "C(size, Treatment(reference=2))", "C(size, Poly)"]
)
def test_patsys_contrasts_span_the_same_columns(term):
    fits = [cfx.fit(f"y ~ z + {own}", CODES, "blocked") for own in (term, "C(size)")]
    assert_same(*fits)


def test_a_lambda_works_in_a_formula():
    terms = ("I(size.map(lambda v: v * v))", "I(size**2)")
    assert_same(*(cfx.fit(f"y ~ z + {term}", CODES, "blocked") for term in terms))


@pytest.mark.parametrize("design", ["observational", "two_stage"])
def test_a_cluster_column_that_nobody_shares_is_refused(design):
    with refused("first after the bar"):
        cfx.fit("y ~ z | age + size", CODES.assign(age=np.arange(120) / 7), design)


def test_a_code_that_is_stray_only_among_the_kept_rows_is_named(saved):
    data = CODES.assign(x=[0, 1, 2, 3, 4, 99] * 20, z=CODES["z"].mask(CODES.index == 0))
    data.loc[0, "x"] = 60  # in the row that is dropped
    fit = cfx.fit("y ~ z + I(x + 0)", saved(data, {"x": {99: "other"}}), "blocked")
    assert noted(fit, "'x' is used as a number") and "None" not in fit.notes
