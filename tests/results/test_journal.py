"""The journal's table: its options, its counts and its formats."""

import docx
import numpy as np
import pandas as pd
import pytest
from support import DESIGNS, cells_of, compiles, followed_study, needs_pdflatex, refused

import clusterfx as cfx

ODD = "Đặng & Ștefan's 5% <b>_"


@pytest.fixture(scope="module")
def pupils():
    data = cfx.datasets.three_arm_trial(seed=1).data
    return data.assign(cost=(5000 * data["score"]).mask(data.index % 7 == 0))


@pytest.fixture(scope="module")
def both(pupils):
    def fit(formula):
        return cfx.fit(formula, pupils, "blocked", control="none", by="income")

    return cfx.compare(
        {
            "plain": fit("score + cost ~ treat | school"),
            "more": fit("score ~ treat | school + pretest"),
        }
    )


def effect_rows(summary):
    rows = [line[0] for line in summary.tables[0].data[1:] if line[0]]
    return rows[: next(i for i, name in enumerate(rows) if name.startswith(("Control", "Outc")))]


def test_keep_picks_and_orders_rows_and_columns(both):
    rows = ["ate(tutor, none)[low]", "ate(books, none)"]
    table = both.summary(keep=["more", *rows, "plain: cost"], digits=3)
    assert cells_of(table)[""] == ["more", "plain: cost"]
    assert effect_rows(table) == rows
    own = both.query("arm == 'tutor' and subgroup == 'low'").iloc[0]
    expected = [f"{own[name]:,.3f}" for name in ("estimate_more", "estimate_plain: cost")]
    assert cells_of(table)[rows[0]] == expected


def test_drop_takes_an_effect_a_fit_or_an_outcome(both):
    table = both.summary(drop=["ate_poststratified", "cost"])
    assert cells_of(table)[""] == ["plain: score", "more"]
    assert len(effect_rows(table)) == 6
    assert "cost" not in str(table)
    assert cells_of(both.summary(drop="plain"))[""] == ["more"]


def test_labels_rename_rows_their_parts_columns_and_headings(both):
    labels = {"ate(books, none)": "Books", "tutor": "Tutoring", "low": "Poor", "cost": "Cost"}
    labels |= {"more": "(3)", "Blocks": "Schools", "ate_poststratified": "Pooled"}
    table = both.summary(labels=labels)
    rows = cells_of(table)
    assert rows[""] == ["plain: score", "plain: Cost", "(3)"]
    assert {"Books", "Schools", "People with an outcome: Tutoring"} <= set(rows)
    assert {"Average effect, Tutoring vs none (Poor)", "Pooled, books vs none"} <= set(rows)
    assert "ate(books, none)[high]" in rows
    assert "Average effect, books vs none (income: high)" in cells_of(both.summary(words=True))


def test_rows_of_ones_own_follow_the_columns_that_are_shown(both):
    own = {"Pretest": [True, False], "Year": 2024, "Source": {"more": ODD, "plain: cost": "x"}}
    rows = cells_of(both.summary(keep=["more", "plain: score"], rows=own))
    assert [rows[name] for name in own] == [["Yes", "No"], ["2024", "2024"], [ODD, ""]]


def test_a_series_fills_a_row_by_its_index(both):
    own = {"F": pd.Series({"more": 1, "plain: score": 2, "plain: cost": pd.NA})}
    assert cells_of(both.summary(rows=own))["F"] == ["2", "", "1"]


def test_under_a_subgroup_the_footer_says_that_it_is_of_everyone(both):
    table = both.summary(keep="ate(tutor, none)[low]")
    assert "Control mean (none, whole sample)" in cells_of(table)
    assert "counts are of the whole sample" in " ".join(str(table).split())


def test_a_note_goes_with_the_effect_that_it_is_about():
    offer = np.arange(400) % 2
    data = {"offer": offer, "took": 1 * (np.arange(400) < 21), "y": np.arange(400.0) % 7}
    table = cfx.compare({"a": cfx.fit("y ~ offer", data, "blocked", uptake="took")})
    assert "weak" in str(table.summary()) and "weak" not in str(table.summary(keep="ate"))


def test_different_fits_keep_their_notes_of_gaps_apart(pupils):
    fits = {
        name: cfx.fit(
            f"{outcome} ~ treat", pupils.assign(score=pupils["cost"]), "blocked", control="none"
        )
        for name, outcome in {"A": "cost", "B": "score"}.items()
    }
    text = str(cfx.compare(fits).summary())
    assert "A: Missing values" in text and "B: Missing values" in text


def test_stars_follow_the_thresholds_given(both):
    table = both.summary(stars=(0.01, 0.1, 0.05), keep="more")
    stars = [cells_of(table)[name][0].count("*") for name in effect_rows(table)]
    expected = [sum(p < limit for limit in (0.1, 0.05, 0.01)) for p in both["p_value_more"]]
    assert stars == expected and len(set(stars)) > 1
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01." in " ".join(str(table).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"keep": "mor"}, "keep has 'mor'.*Did you mean 'more'"),
        ({"drop": ["plain", "more"]}, "leave nothing"),
        ({"drop": ["ate", "ate_poststratified"]}, "leave nothing"),
        ({"labels": {"tutr": "T"}}, "labels has 'tutr'.*Did you mean 'tutor'"),
        ({"labels": ["a"]}, "must map names"),
        ({"rows": {"x": [1, 2]}}, "2 cells, and the table has 3 columns"),
        ({"rows": {"x": {"less": 1}}}, "has 'less'"),
        ({"rows": {"x": {1, 2, 3}}}, "has no order"),
        ({"stars": (5, 1)}, "write 0.05"),
        ({"stars": "yes"}, "stars must be"),
        ({"label": "a}\\input{b"}, "can't be a LaTeX label"),
    ],
)
def test_an_option_that_names_nothing_is_refused(both, options, message):
    with refused(message):
        both.summary(**options)


def test_each_column_has_decimals_that_suit_it(both):
    score, cost, _ = cells_of(both.summary())["ate(tutor, none)"]
    assert len(score.partition(".")[2]) == 4 and "." not in cost and "," in cost


def test_a_ratios_control_mean_has_decimals_of_its_own(pupils):
    fit = cfx.fit("I(cost + 40000) ~ treat", pupils, "blocked", control="none")
    (mean,) = cells_of(cfx.compare({"a": fit}, scale="ratio").summary())["Control mean (none)"]
    assert mean == f"{pupils.groupby('treat')['cost'].mean()['none'] + 40000:,.0f}"


def test_a_shared_note_stands_once_and_another_names_its_column(pupils):
    data = pupils.assign(pretest=pupils["pretest"].shift()).query("school > 1 or treat != 'books'")
    fits = {
        name: cfx.fit(f"score ~ treat | school{more}", data, "blocked", control="none")
        for name, more in {"a": "", "b": " + income", "c": " + pretest"}.items()
    }
    text = " ".join(str(cfx.compare(fits).summary(labels={"c": "Full"})).split())
    assert text.count("Left out for an empty arm") == 1 and "] Left out" in text
    assert text.count("Missing values") == 1 and "] Full: Missing values" in text


def test_outcomes_head_their_columns_and_have_no_row(pupils):
    fit = cfx.fit("score + cost ~ treat", pupils, "blocked", control="none")
    rows = cells_of(cfx.compare(fit).summary())
    assert rows[""] == ["score", "cost"] and "Outcome" not in rows


@pytest.mark.parametrize("design", DESIGNS)
def test_counts_are_of_those_with_an_outcome_in_each_arm(design):
    data, terms, options = followed_study(design)
    data = data.sample(frac=1, random_state=0)
    data["y1"] = data["y1"].mask((data["x"] > 1) | (data["g"] == 3))
    fit = cfx.fit(f"y1 ~ {terms}", data, **options)
    rows = {name: cells[0] for name, cells in cells_of(cfx.compare({"a": fit}).summary()).items()}
    seen = data.dropna(subset="y1").assign(arm=lambda d: np.where(d.treat, "treated", "untreated"))
    assert rows["People with an outcome"] == f"{len(seen):,}" and rows["Clusters"] == "59"
    cluster_arm = seen["arm"]
    control = "untreated, coverage 0.4" if design == "observational" else "untreated"
    if design == "two_stage":
        cluster_arm = "coverage " + seen["allocation"].astype(str)
        seen["arm"] += ", " + cluster_arm
        control = "untreated, coverage 0.3"
    for arm, people in seen.groupby("arm"):
        assert rows[f"People with an outcome: {arm}"] == str(len(people))
    for arm, people in [] if design == "observational" else seen.groupby(cluster_arm):
        assert rows[f"Clusters: {arm}"] == str(people["g"].nunique())
    assert float(rows[f"Control mean ({control})"]) == pytest.approx(
        fit.means()["estimate"][0], abs=1e-3
    )


def test_a_rate_has_its_events_and_person_time():
    data, terms, options = followed_study("blocked")
    fit = cfx.fit(f"rate(cases, years) ~ {terms}", data, **options)
    rows = cells_of(cfx.compare({"a": fit}).summary())
    treated = data.query("treat == 1")
    assert rows["Events: treated"] == [f"{treated['cases'].sum():,}"]
    assert rows["Person-time: treated"] == [f"{treated['years'].sum():,.1f}"]


def test_the_control_mean_follows_the_reference(pupils):
    fit = cfx.fit("score ~ treat", pupils, "blocked", control="none")
    rows = cells_of(cfx.compare({"a": fit}, reference="books").summary(digits=4))
    assert rows["Control mean (books)"] == [f"{pupils.groupby('treat').score.mean()['books']:.4f}"]


def test_word_has_the_same_cells_and_overwrites_only_if_told(both, tmp_path):
    table = both.summary(caption=ODD, labels={"more": ODD + "\x07"}, stars=True, drop="cost")
    table.as_docx(path := tmp_path / "table.docx")
    document = docx.Document(path)
    assert document.paragraphs[0].text == ODD
    assert "Standard errors" in document.paragraphs[1].text
    cells = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
    assert cells[1:] == table.tables[0].data[1:] and cells[0][-1] == ODD + " "

    path.write_bytes(b"edited by hand")
    with refused("exists.*overwrite=True"):
        table.as_docx(path)
    assert path.read_bytes() == b"edited by hand"
    table.as_docx(path, overwrite=True)
    assert docx.Document(path).tables and len(list(tmp_path.iterdir())) == 1


def test_a_caption_makes_a_float_that_can_be_referred_to(both):
    latex = both.summary(caption="5% & up", label="tab:main_1").as_latex()
    assert latex.startswith(r"\begin{table}") and r"\caption{5\% \& up}\label{tab:main_1}" in latex
    assert r"\begin{table}" not in both.summary().as_latex()


def wide_summaries():
    study = cfx.datasets.vaccine_study(60, seed=1)
    long = "infected_with_cholera_in_the_second_year_of_follow_up_" * 2
    data = study.data.rename(columns={"infected": long})
    data["sex"] = data["sex"].astype(str) + " members of households in the northern hills" * 2
    fit = cfx.fit(f"I(1e5 * {long}) ~ vaccinated | village", data, "observational", by="sex")
    yield fit.summary(p_adjust="holm")
    yield fit.models["propensity"].summary()
    many = cfx.compare({f"A long name for the fit number {i}": fit for i in range(9)}, alpha=0.5)
    yield many.summary(words=True, intervals=True, keep="direct")
    yield cfx.datasets.outcomes_trial(seed=1).fit().summary()
    trial = cfx.datasets.two_stage_trial(seed=1)
    yield cfx.baseline("pretest + language ~ treat | village", trial.data, trial.design).summary()


def test_every_summary_fits_80_columns_and_loses_no_number():
    for summary in wide_summaries():
        text = summary.as_text()
        assert max(map(len, text.splitlines())) <= 80
        cells = [cell for table in summary.tables for row in table.data[1:] for cell in row[1:]]
        numbers = [cell for cell in cells if cell and not any(map(str.isalpha, cell))]
        assert numbers and all(text.count(cell) >= numbers.count(cell) for cell in set(numbers))


@needs_pdflatex
def test_latex_compiles_and_stays_inside_the_page(both, tmp_path):
    odd = both.summary(caption=ODD, label="t", labels={"more": ODD}, words=True, stars=True)
    *_, many, outcomes, baseline = wide_summaries()
    for summary in (odd, many, outcomes, baseline):
        assert compiles(summary.as_latex(), tmp_path, within_margins=True)


def test_a_code_that_is_an_arm_and_a_subgroup_needs_its_column():
    data, terms, options = followed_study("blocked")
    table = cfx.compare({"a": cfx.fit(f"y1 ~ {terms}", data, **options, by="y3")})
    with refused("labels has '1', which names several things.*'y3: 1'.*'treatment: 1'"):
        table.summary(labels={1: "Drug"})
    rows = cells_of(table.summary(labels={"treatment: 1": "Drug", 1: "Towns"}))
    assert rows["People with an outcome: Drug"] == [str(data["treat"].sum())]
    assert rows["Average effect (Towns)"] == cells_of(table.summary())["ate[1]"]


def test_a_code_that_is_an_arm_and_a_fit_is_refused(pupils):
    data = pupils.assign(treat=pupils["treat"].map({"none": 0, "books": 1, "tutor": 2}))
    table = cfx.compare({1: cfx.fit("score ~ treat", data, "blocked", control=0)})
    with refused("names several things"):
        table.summary(labels={1: "Books"})
    rows = cells_of(table.summary(labels={"treatment: 1": "Books"}))
    assert rows[""] == ["1"] and "Average effect, Books vs 0" in rows


def test_sums_over_people_are_counted_as_rows_beside_another_fits_people():
    data, terms, options = followed_study("blocked")
    sums = data.groupby(["g", "b", "treat"], as_index=False)[["cases", "years"]].sum()
    fits = {
        "sums": cfx.fit(f"rate(cases, years) ~ {terms}", sums, **options),
        "people": cfx.fit(f"rate(cases, years) + y1 ~ {terms}", data, **options),
    }
    rows = cells_of(cfx.compare(fits).summary())
    assert rows["Rows with an outcome"] == ["60", "", ""]
    assert rows["People with an outcome"] == ["", str(len(data)), str(len(data))]


def test_a_subgroups_missing_ratio_is_explained_only_where_it_is_shown():
    data, terms, options = followed_study("blocked")
    data["y3"] *= (data["kind"] == "b") | (data["treat"] == 0)
    fit = cfx.fit(f"y3 ~ {terms}", data, **options, by="kind")
    table = cfx.compare({"a": fit}, scale="ratio")
    assert "A ratio needs positive means" in str(table.summary())
    assert "A ratio needs positive means" not in str(table.summary(keep="ate"))


def test_a_row_of_ones_own_may_name_a_fit_or_an_outcome(both):
    own = {"Fit": {"plain": "A", "more": "B"}, "Unit": {"score": "points", "more": "own"}}
    rows = cells_of(both.summary(rows=own))
    assert [rows["Fit"], rows["Unit"]] == [["A", "A", "B"], ["points", "", "own"]]


def test_a_lone_fit_is_named_after_its_outcome(pupils):
    fit = cfx.fit("score ~ treat", pupils, "blocked", control="none")
    assert str(cfx.compare(fit).summary()) == str(cfx.compare({"score": fit}).summary())
