"""Rows of totals and means, and ordinary rows that look like them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_same, noted, refused, warned, warnings_of

import clusterfx as cfx

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "school": [f"s{i}" for i in range(40)],
        "grant": 500 * (np.arange(40) % 2),
        "pupils": RNG.integers(50, 400, 40),
        "y": RNG.normal(12, 2, 40).round(2),
    }
)
FORMULA = "y ~ I(grant > 0)"


def summary(heading, statistic="sum", data=DATA):
    row = data.drop(columns="school").agg(statistic).round(2)
    return row.to_frame().T.assign(school=heading)[data.columns]


def stacked(*parts):
    return pd.concat(parts, ignore_index=True)


TABLES = {
    "last": stacked(DATA, summary("Total")),
    "first": stacked(summary("All schools"), DATA),
    "sorted in": stacked(DATA[:20], summary("TOTAL:"), DATA[20:]),
    "mean": stacked(DATA, summary("Average", "mean")),
    "several": stacked(DATA, summary("Sum"), summary("Median", "median"), summary("SD", "std")),
    "subtotals": stacked(
        DATA[:20],
        summary("North total", data=DATA[:20]),
        DATA[20:],
        summary("South total", data=DATA[20:]),
        summary("Grand Total"),
    ),
}


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("writer", ["to_csv", "to_excel", "to_parquet"])
def test_a_files_summary_rows_are_left_out_with_a_warning(name, writer, tmp_path):
    path = tmp_path / ("a.xlsx" if writer == "to_excel" else "a")
    getattr(TABLES[name], writer)(path, index=False)
    assert warned(lambda: cfx.read_data(path), "left out")
    pd.testing.assert_frame_equal(cfx.read_data(path), DATA, check_dtype=False)
    assert noted(cfx.fit(FORMULA, path, "blocked"), "left out")


def test_a_heading_among_numeric_identifiers_does_not_make_them_text(tmp_path):
    stacked(DATA.assign(school=range(40)), summary("Total")).to_csv(tmp_path / "a", index=False)
    assert cfx.read_data(tmp_path / "a")["school"].tolist() == list(range(40))


@pytest.mark.parametrize(
    "data",
    [
        *TABLES.values(),
        TABLES["last"].set_index("school"),
        stacked(DATA, summary(None)),
        stacked(DATA, summary("Yhteensä")),
    ],
)
def test_a_tables_summary_rows_warn_and_the_advice_works(data):
    message = " ".join(warnings_of(lambda: cfx.fit(FORMULA, data, "blocked")))
    advice = message.split("from 0, write ")[1].removesuffix(".")
    exec(advice, found := {"data": data, "np": np})
    assert_same(*(cfx.fit(FORMULA, own, "blocked") for own in (found["data"], DATA)))


def test_a_total_warns_after_filtering_and_in_other_libraries():
    for data in (TABLES["last"][10:], pl.from_pandas(TABLES["last"])):
        assert warned(lambda own=data: cfx.fit(FORMULA, own, "blocked"), "'Total' in 'school'")


def test_a_total_explains_the_error_that_it_causes():
    with refused("headed 'Total'.*must be 0/1"):
        cfx.fit("y ~ grant", TABLES["last"].assign(grant=lambda d: d["grant"] / 500), "blocked")


def test_a_total_in_a_sampling_frame_warns():
    assert warned(lambda: cfx.sample_pps(TABLES["last"], "pupils", 5, seed=1), "headed 'Total'")


@pytest.mark.parametrize("seed", range(20))
def test_categories_and_names_that_sound_like_headings_stay(seed, tmp_path):
    rng = np.random.default_rng(seed)
    data = DATA.assign(
        school=rng.permutation(
            [*DATA["school"][3:], "Max", "Total Learning Academy", "All Saints"]
        ),
        health=rng.choice(["poor", "average", "good", "very good"], 40),
        surgery=rng.choice(["total", "partial", "none", "other"], 40),
        ill=rng.integers(2, size=40),
    )
    data.to_csv(tmp_path / "a.csv", index=False)
    assert not warnings_of(lambda: cfx.fit(FORMULA, tmp_path / "a.csv", "blocked"))
    assert not noted(cfx.fit("ill ~ I(grant > 0)", data, "blocked"), "headed")


def test_an_infinite_last_value_is_no_sum():
    data = DATA.assign(end=np.append(np.arange(1.0, 40), np.inf))
    assert not warnings_of(lambda: cfx.fit("I(end > 20) ~ I(grant > 0)", data, "blocked"))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize(
    "data",
    [
        stacked(DATA, summary("Kenya"), pd.DataFrame({"school": ["Source: ministry"]})),
        stacked(DATA, summary(None), summary(None, "mean")),
        stacked(DATA[:20], summary("A", data=DATA[:20]), DATA[20:], summary("B", data=DATA[20:])),
        stacked(DATA[:10], summary("North", data=DATA[:10]), DATA[10:]),
    ],
)
def test_a_sum_with_no_telling_heading_warns(data, convert):
    assert warned(lambda: cfx.fit(FORMULA, convert(data), "blocked"), "the sum of")


def test_unused_columns_that_cannot_be_read_do_not_stop_the_search():
    twice = pd.concat([TABLES["last"], TABLES["last"]["pupils"]], axis=1)
    far = pl.from_pandas(TABLES["last"]).with_columns(seen=pl.lit(5_000_000).cast(pl.Date))
    for data in (twice, far):
        assert warned(lambda own=data: cfx.fit(FORMULA, own, "blocked"), "headed 'Total'")


def test_a_tiny_table_keeps_its_rows_and_text_keeps_any(tmp_path):
    (tmp_path / "a.csv").write_text("skill,hours\nlow,10\naverage,20\nhigh,30\n")
    assert len(cfx.read_data(tmp_path / "a.csv")) == 3
    TABLES["last"].to_csv(tmp_path / "a.csv", index=False)
    assert len(cfx.read_data(tmp_path / "a.csv", text="school")) == 41


def test_an_ordinary_last_row_may_be_rated_average():
    data = DATA.assign(rating=["good"] * 39 + ["average"])
    assert not warnings_of(lambda: cfx.fit(FORMULA, data, "blocked"))


def test_a_count_that_happens_to_be_the_sum_of_those_above_does_not_warn():
    data = pd.DataFrame({"y": [2, 1, 1, 0, 1, 3, 0, 8, 2, 5, 1, 4], "t": [0, 1] * 6})
    assert not warned(lambda: cfx.fit("y ~ t", data, "blocked"), "the sum of")
