import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from hypothesis import given, settings
from hypothesis import strategies as st
from support import refused, warnings_of

import clusterfx as cfx

CLEAN = pd.DataFrame(
    {
        "id": ["007", "7", "07", "12"],
        "town": ["Zürich", "São Paulo", "Évry", "Zürich"],
        "treat": [0, 1, 1, 0],
        "cost": [1234.5, np.nan, -0.25, 1250000.0],
    }
)
TEXT = CLEAN.to_csv(index=False, lineterminator="\n")
EUROPEAN = """id;town;treat;cost
007;Zürich;0;1.234,5
7;São Paulo;1;
07;Évry;1;-0,25
12;Zürich;0;1 250 000
"""
FORMS = {
    "plain": TEXT.encode(),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "code page": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "gzip": gzip.compress(TEXT.encode()),
    "decimal commas": EUROPEAN.encode(),
    "declared separator": ("sep=;\n" + EUROPEAN).encode(),
    "thousands": TEXT.replace("1234.5", '"1,234.5"').replace("1250000.0", '"$1,250,000"').encode(),
    "accounting": TEXT.replace("-0.25", "(0.25)").encode(),
    "title": ("Costs, by town\nExported:,2024,,\n\n" + TEXT).encode(),
    "blank rows": TEXT.replace("\n", "\n\n,,,\n").encode(),
    "spaces": TEXT.replace(",", " , ").encode(),
    "trailing separator": TEXT.replace("\n", ",\n").encode(),
    "footnote": (TEXT + "\nSource: our own records\n").encode(),
    **{mark: TEXT.replace("1,\n", f"1,{mark}\n").encode() for mark in ("NA", ".", "#N/A")},
}


@pytest.fixture
def read(tmp_path):
    def read(content, name="data.csv", **keywords):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return cfx.read_data(tmp_path / name, **keywords)

    return read


@pytest.mark.parametrize("form", FORMS)
def test_a_file_as_people_save_it_reads_as_the_clean_one(read, form):
    pd.testing.assert_frame_equal(read(FORMS[form]), CLEAN)


def write_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["What this workbook holds"])
    sheet = book.create_sheet("Data")
    for row in [
        ["A title"],
        [],
        [f" {name}" for name in CLEAN],
        *CLEAN.astype(object).fillna("#N/A").to_numpy().tolist(),
    ]:
        sheet.append(row)
    book.save(path)


OBJECTS = CLEAN.astype({"id": object, "town": object})
WRITERS = {
    "xlsx": write_workbook,
    "dta": lambda path: pyreadstat.write_dta(
        OBJECTS, path, variable_value_labels={"treat": {0: "a", 1: "b"}}
    ),
    "sav": lambda path: pyreadstat.write_sav(OBJECTS, path),
    "xpt": lambda path: pyreadstat.write_xport(OBJECTS, path),
    "rds": lambda path: rdata.write_rds(path, OBJECTS),
    "rda": lambda path: rdata.write_rda(path, {"study": OBJECTS, "other": 1}),
    "parquet": lambda path: CLEAN.set_index("id").to_parquet(path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_every_format_gives_the_same_table(tmp_path, read, suffix):
    WRITERS[suffix](str(path := tmp_path / f"data.{suffix}"))
    pd.testing.assert_frame_equal(cfx.read_data(path), CLEAN, check_dtype=False)
    with refused("can't be read as"):
        read(path.read_bytes()[:60], f"cut.{suffix}")


def test_value_labels_become_categories_and_sheets_are_chosen_by_name(tmp_path):
    path = str(tmp_path / "a.sav")
    pyreadstat.write_sav(
        pd.DataFrame({"r": [2, 1]}), path, variable_value_labels={"r": {1: "w", 2: "e"}}
    )
    assert cfx.read_data(path).r.cat.categories.tolist() == ["w", "e"]
    assert cfx.read_data(path, labels=False).r.tolist() == [2, 1]
    with pd.ExcelWriter(path := tmp_path / "a.xlsx") as book:
        for name in ("one", "two"):
            pd.DataFrame({"a": [name], "b": [1.234], "c": ["2,5"]}).to_excel(
                book, sheet_name=name, index=False
            )
    with refused("'one', 'two'.*sheet="):
        cfx.read_data(path)
    assert cfx.read_data(path, sheet="two").iloc[0].tolist() == ["two", 1.234, 2.5]


def test_an_ambiguous_file_names_the_keyword_that_settles_it(read):
    with refused("'1.234' in row 1.*decimal="):
        read("a;b\n1;1.234\n2;987\n")
    assert read("a;b\n1;1.234\n2;987\n", decimal=",").b.tolist() == [1234, 987]
    assert read("a;b\n0,5;1.234\n2;987\n").b.tolist() == [1234, 987]
    with refused("header="):
        read("1,2\n3,4\n")
    with refused("Line 3 has 3 values"):
        read("a,b\n1,2\n3,4,5\n")
    with refused("quotation mark"):
        read('a,b\n1,"2\n3,4\n')
    stray = TEXT.encode() + b"1,\xff,0,1\n"
    assert read(stray).town.tolist() == [*CLEAN.town, "ÿ"] and warnings_of(lambda: read(stray))
    with refused("sheet can't apply"):
        read(TEXT, sheet="a")
    assert "'Zürich' in line 2" in warnings_of(lambda: read(FORMS["code page"]))[0]
    assert read("a,b\nŁódź,1\n".encode("cp1250"), encoding="cp1250").a[0] == "Łódź"
    russian = "город,доход\n" + "Москва и область,1\nНижний Новгород,2\nСанкт-Петербург,3\n" * 9
    assert read(russian.encode("cp1251")).columns.tolist() == ["город", "доход"]


def test_a_stray_word_is_reported_with_its_row_if_the_column_is_used(tmp_path, read):
    text = "y,t,x\n" + "".join(f"{i},{i % 2},{'lost' if i == 6 else i / 4}\n" for i in range(20))
    with refused(r"'x'.*'lost' in row 7 \(line 8.*na_values"):
        read(text)
    assert read(text, na_values="lost").x.isna().sum() == 1
    assert read(text, text="x").x[6] == "lost"
    assert cfx.fit("y ~ t", tmp_path / "data.csv", "blocked").nobs == 20
    with refused("'lost' in row 7"):
        cfx.fit("y ~ t + x", tmp_path / "data.csv", "blocked")


def test_rs_row_names_and_long_identifiers_survive(read):
    table = read('"id" "ok"\n"1" 9007199254740993 TRUE\n"2" NA FALSE\n', "a.txt")
    assert (table.id[0], table.ok.tolist()) == (9007199254740993, [True, False])


def test_a_missing_file_or_extra_says_what_to_do(tmp_path, monkeypatch):
    WRITERS["dta"](str(tmp_path / "study.dta"))
    with refused("Did you mean 'study.dta'"):
        cfx.read_data(tmp_path / "stud.dta")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with refused("pip install pyreadstat"):
        cfx.read_data(tmp_path / "study.dta")


PIECES = [
    *',;\t|"\n\r .-+e%$()#0179aé\x00',
    "\n",
    "NA",
    "1,5",
    "1.234",
    "sep=",
    "TRUE",
    "inf",
    "# ",
]


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from([b"", b"a,b\n1,2\n", b"a;b\n1;", b"a\n", b"\xff\xfe", b"\x1f\x8b"]),
    st.binary(max_size=30)
    | st.lists(st.sampled_from(PIECES), max_size=20).map("".join).map(str.encode),
)
def test_any_file_gives_a_table_or_a_clear_error(tmp_path_factory, start, rest):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(start + rest)
    try:
        assert len(cfx.read_data(path)) > 0
    except cfx.ClusterfxError as error:
        assert len(str(error)) > 20


def test_a_gap_in_the_first_row_or_a_hash_in_a_name_does_not_move_the_header(read):
    table = read('"","y","x"\n"1",NA,2\n"2",1,3\n"3",4,5\n')
    assert (list(table), len(table)) == (["Unnamed: 0", "y", "x"], 3)
    assert list(read("# A comment\n# of cases,x\n1,2\n3,4\n")) == ["# of cases", "x"]
