"""Typed files and tables: what is missing stays missing, and values keep their identity."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import rdata
from support import assert_same, reference_path, refused

import clusterfx as cfx

R = Path(__file__).with_name("r")
LONG = 2**53 + 1


def table(seed):
    rng = np.random.default_rng(seed)
    school = np.repeat(np.arange(24), 5)
    data = pd.DataFrame(
        {
            "y": rng.normal(size=120).round(3),
            "t": pd.Categorical(np.where(school % 2, "yes", "no")),
            "id": LONG + school,
            "kind": pd.Categorical(rng.choice(["é", "b", "c"], 120)),
            "dose": rng.choice([0.1, 0.7, 0.9], 120),
        }
    )
    gaps = {name: data[name].mask(rng.random(120) < 0.05) for name in ("y", "t", "kind")}
    return data.assign(**gaps)


def as_text(data):
    """For formats whose numbers are all doubles, and can't hold the IDs."""
    return data.astype({"id": str})


def labelled(write):
    def written(data, path):
        names = ("t", "kind")
        codes = {name: data[name].cat.codes.where(data[name].notna()) for name in names}
        labels = {name: dict(enumerate(data[name].cat.categories)) for name in names}
        write(as_text(data).assign(**codes), path, variable_value_labels=labels)

    return written


def single(data):
    return data.astype({"dose": "float32"})


WRITERS = {
    "a.csv": lambda d, path: d.to_csv(path, index=False),
    "a.csv.gz": lambda d, path: d.to_csv(path, index=False, sep=";", decimal=","),
    "a.tsv": lambda d, path: d.to_csv(path, index=False, sep="\t", encoding="utf-16"),
    "a.xlsx": lambda d, path: as_text(d).to_excel(path, index=False),
    "a.parquet": lambda d, path: single(d).to_parquet(path),
    "a.sav": labelled(pyreadstat.write_sav),
    "a.dta": labelled(pyreadstat.write_dta),
    "single.dta": lambda d, path: as_text(single(d)).to_stata(path, version=118),
    "a.rds": lambda d, path: rdata.write_rds(path, as_text(d).astype({"id": object})),
}
TABLES = {
    "single precision": single,
    "nullable": lambda d: d.convert_dtypes(),
    "arrow-backed": lambda d: pa.table(d).to_pandas(types_mapper=pd.ArrowDtype),
    "arrow": lambda d: pa.table(single(d)),
    "polars": lambda d: pl.from_pandas(single(d)),
    "wide integers": lambda d: pl.from_pandas(d).cast({"id": pl.Int128}),
    "lists": lambda d: d.astype(object).to_dict("list"),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("form", [*WRITERS, *TABLES])
def test_one_table_gives_one_fit_in_every_form(form, seed, tmp_path):
    data, formula = table(seed), "y ~ t + kind + I(dose >= 0.7) + I(dose == 0.1)"
    if form in WRITERS:
        WRITERS[form](data, given := tmp_path / form)
    else:
        given = TABLES[form](data)
    expected = cfx.fit(formula, data.assign(id=data["id"] - LONG), "blocked", cluster="id")
    assert_same(cfx.fit(formula, given, "blocked", cluster="id"), expected)


@pytest.mark.parametrize("form", WRITERS)
def test_na_values_match_numbers_by_value_in_every_format(form, tmp_path):
    data = table(0).assign(y=lambda d: d["y"].mask(d.index == 1, -99.0))
    WRITERS[form](data, tmp_path / form)
    for code in ("-99", -99.0, {"y": [-99]}):
        read = cfx.read_data(tmp_path / form, na_values=code)
        np.testing.assert_allclose(read["y"], data["y"].mask(data.index == 1))


def test_every_kind_of_r_column_keeps_its_gaps():
    data = cfx.read_data(R / "columns.rds")
    pair = [name for name in data if name.startswith("pair")]
    assert data[pair].to_numpy().T.tolist() == [[1, 2, 3, 4], [5, 6, 7, 8]]
    data = data.drop(columns=pair)
    assert data.iloc[1].isna().all() and data.iloc[[0, 3]].notna().all(axis=None)
    assert data.columns[data.iloc[2].isna()].tolist() == ["declared"]
    assert data["long"].dropna().tolist() == [LONG, LONG + 2, 5]
    assert data["scaled"].dropna().tolist() == [-1, 0, 1]
    assert data["text"].dropna().tolist() == ["é", "NA", "b"]


def test_functions_and_models_do_not_block_a_workspace():
    assert cfx.read_data(R / "workspace.RData")["y"].tolist() == [1, 2, 4, 3]


def test_a_stray_byte_or_an_impossible_date_does_not_block_a_file(tmp_path):
    data, path = pd.DataFrame({"y": [1.0, 2], "town": ["niXos", "São"]}), tmp_path / "a.dta"
    pyreadstat.write_dta(data.assign(seen=[2e4, 1e8]), path, variable_format={"seen": "%td"})
    path.write_bytes(path.read_bytes().replace(b"niXos", b"ni\xf1os"))
    assert cfx.read_data(path)[["y", "town"]].to_numpy().tolist() == [[1, "niños"], [2, "São"]]
    assert cfx.read_data(path, encoding="cp1250")["town"][0] == "nińos"


def test_a_file_that_is_cut_short_says_so(tmp_path):
    WRITERS["a.parquet"](table(0), path := tmp_path / "a.parquet")
    path.write_bytes(path.read_bytes()[:500])
    with refused("cut short"):
        cfx.read_data(path)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('codes,kg\n"1,3",3.250\n2,2.875\n', {"kg": [3.25, 2.875]}),
        ('a\tnote\ty\n1\tok\t3\n2\t"\t4\n3\t"\t5\n', {"y": [3, 4, 5]}),
        (",arm,y\nann,yes,NA\nbob,no,5\n", {"arm": ["yes", "no"]}),
        (f"id,y\n{LONG},1\n,2\n{LONG + 1},3\n", {"id": [LONG, LONG + 1]}),
    ],
    ids=["another column's commas", "ditto marks", "an unnamed index", "long IDs with a gap"],
)
def test_text_is_read_as_written(text, expected, tmp_path):
    (tmp_path / "a.csv").write_text(text)
    data = cfx.read_data(tmp_path / "a.csv")
    assert {name: data[name].dropna().tolist() for name in expected} == expected


def test_a_workbooks_numbers_read_as_text_are_as_typed(tmp_path):
    pd.DataFrame({"id": [7, 0.1, "x"], "y": 1}).to_excel(tmp_path / "a.xlsx", index=False)
    assert cfx.read_data(tmp_path / "a.xlsx", text="id")["id"].tolist() == ["7", "0.1", "x"]


def test_an_id_held_as_a_number_and_as_text_is_not_split_silently():
    blocks = [str(i // 20) if i % 2 else i // 20 for i in range(120)]
    mixed, plain = (table(0).assign(b=b) for b in (blocks, np.arange(120) // 20))
    assert_same(*(cfx.fit("y ~ t | b", data, "blocked") for data in (mixed, plain)))


def test_single_precision_coverages_are_as_typed():
    people = {"g": np.arange(300) // 10, "y": np.sin(np.arange(300))}
    data = cfx.assign(people, cluster="g", alpha=[0.3, 0.7], seed=1)
    fit = cfx.fit(
        "y ~ treat | g",
        data.astype({"allocation": "float32"}),
        "two_stage",
        allocation="allocation",
        coverages={0.3: 0.3, 0.7: 0.7},
    )
    assert "direct(0.7)" in fit.params
    assert fit.effects(alpha=np.float32(0.7))["alpha"].eq(0.7).all()


def test_the_real_studies_are_analysed_from_their_paths():
    progresa = reference_path("studies/progresa.dta")
    assert len(cfx.read_data(progresa)) == 36_353
    path = reference_path("studies/thaieduc.sav")
    assert_same(
        *(
            cfx.fit(f"I(REPEAT == {value}) ~ PPED | SCHOOLID + SEX", path, "observational")
            for value in ("1", '"yes"')
        )
    )
