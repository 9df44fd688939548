"""A plan's words, warnings, refusals, figures and command."""

import io
import json
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support import refused, warned, warnings_of

import clusterfx as cfx
from clusterfx.cli import main
from clusterfx.cli.parser import POWER_ARGUMENTS
from clusterfx.sizing.power import DEFAULTS

PLAIN = {"design": "blocked", "difference": 0.25, "size": 25, "power": 0.8, "icc": 0.1}
TWO_STAGES = {"design": "two_stage", "alpha": [0, 0.4]}
RATE = {"icc": None, "rate": 0.5, "rate_cv": 0.2}
PEOPLE = {"icc": None, "size": None}


def plan(**changes):
    return cfx.power(**PLAIN | changes)


def words(table):
    assert max(map(len, repr(table).splitlines())) <= 80
    return " ".join(repr(table).split())


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({}, "72 clusters, 36 to treatment and 36 to control. Each cluster has 25 people."),
        ({}, "80.9% power to detect a difference of 0.25"),
        ({"sd": 1.5, "sides": 1, "level": 0.99}, "one-sided t test at the 1% level"),
        ({"sd": 1.5}, "standard deviation is taken to be 1.5. Its intracluster correlation is 0.1"),
        ({"cv": 0.3}, "coefficient of variation is 0.3"),
        ({"blocks": "pairs"}, "clusters in pairs"),
        ({"blocks": 4, "clusters": 30, "power": None}, "treats about 15 of them"),
        ({"attrition": 0.15}, "15% of the people will be lost"),
        ({"compliance": 0.6}, "moves 60% of people"),
        ({"r2_people": 0.2, "r2_clusters": 0.5}, "20% of the variance within clusters and 50%"),
        ({"risk": 0.3}, "controls' risk is taken to be 0.3"),
        (RATE, "25 units of person-time"),
        (PEOPLE, "randomizes 506 people"),
        ({"design": "cre_pps"}, "in proportion to their population"),
        (TWO_STAGES, "coverages of 0% and 40%"),
        (TWO_STAGES, "the arms treat 0 and 10 people"),
        ({"icc": [0.1, 0.2]}, "correlation is as in the column icc"),
    ],
)
def test_the_printout_says_what_was_assumed(changes, said):
    assert said in words(plan(**changes))


def test_a_power_just_short_of_the_target_is_not_rounded_up_to_it():
    assert "79.9% power" in words(cfx.power("blocked", difference=0.25, people=504))


def test_the_words_outlast_a_filter_and_a_pickle_and_show_in_a_notebook():
    table = pickle.loads(pickle.dumps(plan(size=[10, 20]))).query("size == 10")
    assert "Nobody is lost" in words(table)
    assert "Nobody is lost" in table._repr_html_()


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"risk": 0.02, "difference": -0.018, "icc": 0.01}, "events are too few"),
        ({"risk": 0.98, "difference": 0.018, "icc": 0.01}, "events are too few"),
        (RATE | {"difference": -0.45}, "events are too few"),
        (PEOPLE | {"difference": 1.5, "compliance": 0.4}, "partial uptake"),
        ({"difference": 0.6, "r2_clusters": 0.6}, "cost of covariates"),
        ({"size": None, "sizes": [2] + [30] * 9, "blocks": "pairs", "icc": 0.01}, "less power"),
        (TWO_STAGES | {"alpha": [0, 0.05], "size": 5}, "5% were to be treated, 20% are"),
        ({"clusters": 32, "power": None, "treated": 0.1, "blocks": 8}, "25% are"),
        (
            {"design": "cre_pps", "difference": 0.8, "blocks": 3, "treated": 1 / 3},
            "less power",
        ),
        ({"cv": 1.2}, "sizes are too unequal"),
        ({"design": "cre_pps", "cv": 0.6, "size": 8, "icc": 0.01}, "give sizes="),
        ({"blocks": "pairs", "cv": 0.6, "size": 8, "icc": 0.01}, "unequal sizes and blocks"),
        ({"difference": 0.8, "treated": 0.25}, "unequal arms"),
        ({"difference": 0.6, "covariates": 4}, "cost of covariates"),
    ],
)
def test_a_formula_that_cannot_hold_is_doubted(changes, said):
    assert warned(lambda: plan(**changes), said)
    assert said in words(plan(**changes))
    assert any(said in note for note in plan(**changes).notes)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"cv": 0.3, "attrition": 0.1, "covariates": 1, "blocks": 3},
        {"risk": 0.2, "difference": -0.07},
        RATE | {"difference": -0.1},
        PEOPLE,
        TWO_STAGES,
        {"design": "cre_pps"},
    ],
)
def test_an_ordinary_plan_has_no_warning(changes):
    assert not warnings_of(lambda: plan(**changes))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"design": "observational"}, r"cfx\.monte_carlo\(generate, analyse"),
        ({"design": "block"}, "Did you mean 'blocked'"),
        ({"icc": None}, "0 is never assumed"),
        ({"clusters": 40}, "All were given"),
        ({"size": None}, "clusters and size are missing"),
        ({"people": 100}, "people can't apply"),
        ({"icc": -0.01}, "negative"),
        ({"icc": 5}, "For 5%, write 0.05"),
        ({"power": 80}, "For 80%, write 0.8"),
        ({"power": 0.04}, "no more than the chance of a false finding"),
        ({"level": 0.05}, "Did you mean level=0.95"),
        ({"alpha": 0.05}, "write level=0.95"),
        ({"difference": 0}, "difference of 0"),
        ({"difference": np.nan}, "finite number"),
        ({"difference": []}, "empty"),
        ({"difference": "0.2"}, "finite number"),
        ({"difference": {"ate": 1}}, "a number or a list"),
        ({"sd": 0}, "sd must be positive"),
        ({"sd": None}, "sd can't be None"),
        ({"size": 0.5}, "under one person"),
        ({"sides": 3}, "1 or 2"),
        ({"sizes": [5, 9]}, "size can't apply with sizes"),
        ({"size": None, "sizes": [5, 0]}, "Each of sizes"),
        ({"risk": 0.2, "difference": -0.5}, "not a ratio"),
        ({"risk": 0.2, "sd": 2}, "sd can't apply"),
        (RATE | {"risk": 0.2}, "risk can't apply"),
        (RATE | {"icc": 0.1}, "icc can't apply"),
        (RATE | {"rate_cv": None}, "Give rate_cv"),
        (RATE | {"difference": -0.6}, "can't be added to rate=0.5"),
        ({"rate_cv": 0.2}, "without rate"),
        (PEOPLE | {"cv": 0.3}, "one by one"),
        ({"shares": "best"}, "two_stage"),
        ({"blocks": "pairs", "treated": 0.25}, "In a pair"),
        ({"blocks": "pairs", "clusters": 21, "power": None}, "even number"),
        ({"clusters": 20.5, "power": None}, "whole number"),
        ({"clusters": [40, 3], "power": None}, "clusters=3 is too few"),
        ({"clusters": 10, "power": None, "blocks": 8}, "too few"),
        ({"clusters": 10, "size": None, "covariates": 8}, "too few"),
        ({"size": range(1, 1000), "sd": range(1, 1000)}, "number of plans"),
        ({"design": "two_stage"}, "Two stages need alpha"),
        (TWO_STAGES | {"alpha": [0.5, 0.5]}, "repeats"),
        (TWO_STAGES | {"treated": 0.3}, "alpha sets"),
        (TWO_STAGES | {"reference": 0.2}, "one of the coverages"),
        (TWO_STAGES | {"effect": "indirect_treated"}, "give no indirect_treated effect"),
        (TWO_STAGES | {"effect": "total", "difference": {"direct": 1}}, "Leave effect out"),
        (TWO_STAGES | {"shares": [1, 1, 1]}, "one for each of 2"),
        (TWO_STAGES | {"shares": [0.2, 0.2]}, "sum to 1"),
        (TWO_STAGES | {"effect": "spillover"}, "indirect"),
        (TWO_STAGES | {"size": 1}, "sizes of 2 or more"),
        (TWO_STAGES | {"clusters": 3, "power": None, "shares": "best"}, "too few"),
    ],
)
def test_bad_arguments_are_refused_with_their_cause(changes, cause):
    with refused(cause):
        plan(**changes)


def test_curves_are_the_table_s_numbers():
    table = plan(power=None, clusters=[60, 20, 40], size=[10, 30])
    (axes,) = table.plot().axes
    assert [line.get_label() for line in axes.lines] == ["size = 10", "size = 30"]
    expected = table.query("size == 30").sort_values("clusters")[["clusters", "power"]]
    np.testing.assert_allclose(axes.lines[1].get_xydata(), expected)
    assert len(table.plot("size").axes[0].lines) == 3
    assert len(table.query("size == 10").plot().axes[0].lines) == 1
    assert table.plot(x="clusters", y="df").get_xlabel() == "clusters"
    with refused("x='icc' is not one of"):
        table.plot("icc")
    with refused("no plans left"):
        table.query("power > 2").plot()
    plt.close("all")


def test_two_stages_have_a_curve_or_a_panel_for_each_effect_but_one_size():
    assert len(plan(**TWO_STAGES, power=None, clusters=[20, 40]).plot().axes[0].lines) == 4
    assert len(plan(**TWO_STAGES, power=None, clusters=[20, 40], sd=[1, 2]).plot().axes) == 4
    (axes,) = plan(**TWO_STAGES, size=[10, 20]).plot().axes
    assert (len(axes.lines), axes.get_ylabel()) == (1, "Clusters, in all arms")
    plt.close("all")


@pytest.mark.parametrize("changes", [{}, PEOPLE, TWO_STAGES | {"shares": "best"}])
def test_a_single_plan_is_drawn_on_its_power_curve(changes):
    row = (table := plan(**changes)).iloc[0]
    x, y = table.plot().axes[0].lines[0].get_data()
    own = row["people" if changes is PEOPLE else "clusters"]
    assert x.min() < own < x.max()
    assert y[x == own].item() == pytest.approx(row["power"])
    plt.close("all")


def test_the_command_line_takes_every_argument_and_gives_the_same_table(capsys, tmp_path):
    assert set(POWER_ARGUMENTS) == set(DEFAULTS) - {"design"}
    typed = "power --design two_stage --alpha 0 1/2 --difference direct=0.4 indirect=-0.25"
    typed = f"{typed} --size 10 20 --power 0.8 --icc 0.1 --r2-people 0.3 --shares best".split()
    call = {"alpha": [0, 0.5], "difference": {"direct": 0.4, "indirect": -0.25}, "size": [10, 20]}
    expected = plan(design="two_stage", r2_people=0.3, shares="best", **call)

    assert main([*typed, "--plot", str(tmp_path / "power.png")]) == 0
    assert capsys.readouterr().out == f"{expected}\n"
    assert (tmp_path / "power.png").read_bytes().startswith(b"\x89PNG")
    assert main([*typed, "--plot", str(tmp_path / "power.png")]) == 2
    for style, read in (("csv", pd.read_csv), ("json", lambda file: pd.DataFrame(json.load(file)))):
        capsys.readouterr()
        assert main([*typed, "--format", style]) == 0
        found = read(io.StringIO(capsys.readouterr().out))
        np.testing.assert_allclose(found[["clusters", "power"]], expected[["clusters", "power"]])
    assert main(["power", "--design", "observational"]) == 2
    assert "monte_carlo" in capsys.readouterr().err
    assert main([*typed, "--sd", "2,5"]) == 2
    assert "has a comma" in capsys.readouterr().err
    plt.close("all")
