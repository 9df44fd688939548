"""Dates, integers with gaps and labelled columns have one type and meaning in every format."""

import datetime
import gzip
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import assert_same, warned

import clusterfx as cfx

HERE = Path(__file__).parent
DAYS = [datetime.date(2024, 3, day) for day in (1, 2, 9)]
DATA = pd.DataFrame(
    {
        "y": np.sin(range(60)),
        "t": np.arange(60) % 2,
        "seen": [*DAYS, None, *DAYS[:1]] * 12,
        "at": pd.to_datetime(["2024-03-01 10:30:15", None, "1950-01-01 00:00:00"] * 20),
        "age": pd.array([30, 41, None, 52] * 15, dtype="Int32"),
    }
)
FLOATS = DATA.astype({"age": float})
WRITERS = {
    "a.csv": lambda path: DATA.to_csv(path, index=False),
    "a.xlsx": lambda path: DATA.to_excel(path, index=False),
    "a.parquet": DATA.to_parquet,
    "a.sav": lambda path: pyreadstat.write_sav(FLOATS, path),
    "a.xpt": lambda path: pyreadstat.write_xport(FLOATS, path),
    "a.dta": lambda path: DATA.astype({"seen": "datetime64[us]"}).to_stata(
        path, write_index=False, convert_dates={"seen": "td", "at": "tc"}
    ),
}


@pytest.fixture(params=WRITERS)
def path(request, tmp_path):
    WRITERS[request.param](tmp_path / request.param)
    return tmp_path / request.param


def test_dates_and_integers_with_gaps_have_one_type(path):
    expected = FLOATS.astype({"seen": "datetime64[us]", "at": "datetime64[us]"})
    columns = ["seen", "at", "age"]
    pd.testing.assert_frame_equal(cfx.read_data(path)[columns], expected[columns])


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("seen", "C(day)"),
        ("I(seen > '2024-03-01')", "I(day > 1)"),
        ("I(seen == DAYS[1])", "I(day == 2)"),
        ("I(seen.isin(['2024-03-01', '2024-03-09']))", "I(day != 2)"),
        ("I((seen - seen.min()).dt.days)", "day"),
    ],
)
def test_a_date_has_one_meaning(path, written, meant):
    plain = DATA.assign(day=pd.to_datetime(DATA["seen"]).dt.day)
    expected = cfx.fit(f"y ~ t + {meant}", plain, "blocked")
    assert_same(cfx.fit(f"y ~ t + {written}", path, "blocked"), expected)


def test_a_subgroup_is_named_by_its_date(path):
    assert "ate[2024-03-09]" in cfx.fit("y ~ t", path, "blocked", by="seen").params


def test_many_dates_as_categories_warn():
    data = DATA.assign(seen=pd.date_range("2024-03-01", periods=15).repeat(4))
    assert warned(lambda: cfx.fit("y ~ t + seen", data, "blocked"), "For a trend")


def test_dates_that_are_ambiguous_impossible_or_wanted_as_text_stay_text(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b,c\n01/02/2024,2024-02-30,2024-03-01\n")
    row = cfx.read_data(path, text="c").iloc[0].tolist()
    assert row == ["01/02/2024", "2024-02-30", "2024-03-01"]


@pytest.mark.parametrize("name", ["crowded.RData", "crowded_text.RData"])
def test_a_crowded_workspace_gives_its_frame_with_the_same_types(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        data = cfx.read_data(HERE / "r" / name)
    days = pd.Series(["2024-03-01", "2024-03-02", None, "2024-03-04"], dtype="datetime64[us]")
    assert data["y"].tolist() == [1, 2, 4, 3] and data["seen"].equals(days)
    for clock in ("parsed", "local"):
        assert data[clock].equals(days + pd.Timedelta("10:30:00"))
    assert data["region"].cat.categories.tolist() == ["north", "centre", "south"]
    assert cfx.read_data(HERE / "r" / name, labels=False)["region"].tolist() == [1, 2, 3, 1]


def test_rs_integers_with_gaps_are_floats_and_its_na_is_quiet():
    data = cfx.read_data(HERE / "r" / "columns.rds")
    assert data["int"].dtype == float and np.isnan(np.rint(data["scaled"][1]))


def test_sas_takes_its_labels_from_the_catalog_beside_it(tmp_path):
    """The catalog was written with ReadStat, and labels 1, 2 and 3 in the format REGION."""
    data = pd.DataFrame({"region": [1.0, 3, 2]})
    pyreadstat.write_xport(data, path := tmp_path / "a.xpt", variable_format={"region": "REGION8"})
    assert cfx.read_data(path)["region"].tolist() == [1, 3, 2]
    catalog = gzip.decompress((HERE / "sas" / "formats.sas7bcat.gz").read_bytes())
    (tmp_path / "formats.sas7bcat").write_bytes(catalog)
    assert cfx.read_data(path)["region"].tolist() == ["north", "south", "centre"]
