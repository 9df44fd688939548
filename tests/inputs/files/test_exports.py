"""What survey platforms export, archives, and free text."""

import csv
import gzip
import io
import tarfile
import zipfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import parquet
from support import assert_same, refused, warned, warnings_of

import clusterfx as cfx
from clusterfx import limits

DATA = pd.DataFrame({"id": range(1, 41), "t": np.arange(40) % 2, "y": np.sin(range(40)).round(3)})
CSV = DATA.to_csv(index=False).encode()
EXPECTED = cfx.fit("y ~ t", DATA, "blocked")


@pytest.mark.parametrize(
    ("ids", "name", "options"),
    [
        (True, "a.csv", {}),
        (True, "a.tsv", {"sep": "\t", "encoding": "utf-16"}),
        (False, "a.csv", {}),
        (False, "a.xlsx", {}),
    ],
)
def test_qualtrics_rows_of_questions_are_skipped(ids, name, options, tmp_path):
    data = DATA.rename(columns={"id": "ResponseId"})
    top = [["Response ID", "Did you get the letter?\nIf unsure, say no", "How many, 0 to 9?"]]
    top += [[f'{{"ImportId":"{own}"}}' for own in ("_recordId", "QID1", "QID2_TEXT")]] * ids
    export = pd.concat([pd.DataFrame(top, columns=data.columns), data.astype(object)])
    path = tmp_path / name
    (export.to_excel if name == "a.xlsx" else export.to_csv)(path, index=False, **options)
    assert not warnings_of(lambda: cfx.read_data(path))
    for keywords in ({}, {"header": 1}):
        pd.testing.assert_frame_equal(cfx.read_data(path, **keywords), data)
    assert cfx.read_data(path, header=2).columns[0] == "Response ID"


@pytest.mark.parametrize("formula", ["y ~ t", "id ~ t + y"])
def test_redcaps_row_for_each_event_is_explained_and_the_advice_works(formula):
    events = {"baseline": DATA[["id", "t"]], "month_6": DATA[["id", "y"]]}
    data = pd.concat(part.assign(redcap_event_name=name) for name, part in events.items())
    with refused("No row has both the .* 'y'") as caught:
        cfx.fit(formula, data, "blocked")
    joined = eval(str(caught.value).split("rows: ")[1].removesuffix("."), {"data": data})
    assert_same(cfx.fit(formula, joined, "blocked"), cfx.fit(formula, DATA, "blocked"))


def test_columns_that_share_a_name_are_numbered_and_none_keeps_it(tmp_path):
    header = [*DATA, "Complete?", "Complete?"]
    DATA.assign(a=DATA["t"], b=1).to_csv(path := tmp_path / "a.csv", index=False, header=header)
    assert not warnings_of(lambda: cfx.fit("y ~ t", path, "blocked"))
    with refused(r"`Complete\?.1` or `Complete\?.2`"):
        cfx.fit("y ~ `Complete?`", path, "blocked")
    assert_same(cfx.fit("y ~ `Complete?.1`", path, "blocked"), EXPECTED)


@pytest.mark.parametrize("name", ["hh/age", "hh-age", "grp/sub-q1", "age in years"])
@pytest.mark.parametrize("formula", ["{} ~ t", "y ~ {}", "y ~ t | {}", "y ~ t + log({} + 1)"])
def test_a_name_that_needs_backticks_is_shown_in_them(name, formula):
    with pytest.raises(cfx.ClusterfxError) as caught:
        cfx.fit(formula.format(name), DATA.assign(**{name: DATA["t"]}), "blocked")
    assert f"`{name}`" in str(caught.value)


def test_a_name_whose_parts_are_columns_too_warns():
    data = DATA.assign(hh=np.cos(range(40)), age=DATA["id"], **{"hh-age": DATA["id"]})
    assert warned(lambda: cfx.fit("y ~ t + hh-age", data, "blocked"), "`hh-age`")
    for formula in ("y ~ t + `hh-age`", "y ~ t + I(hh - age)"):
        assert not warnings_of(lambda own=formula: cfx.fit(own, data, "blocked"))


def archive(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as file:
            for name, content in members.items():
                file.writestr(name, content)
    else:
        with tarfile.open(path, "w:gz") as file:
            for name, content in members.items():
                member = tarfile.TarInfo(name)
                member.size = len(content)
                file.addfile(member, io.BytesIO(content))
    return path


def workbook():
    DATA.to_excel(content := io.BytesIO(), index=False, sheet_name="Data")
    return content.getvalue()


@pytest.mark.parametrize("name", ["a.zip", "a.tar.gz"])
@pytest.mark.parametrize(
    "members",
    [
        {"trial.csv": CSV},
        {"export/trial.csv": CSV, "__MACOSX/export/._trial.csv": b"\0\5", ".DS_Store": b"\0"},
        {"trial.txt": CSV, "README.md": b"Read me"},
        {"trial.csv.gz": gzip.compress(CSV), "codebook.pdf": b"%PDF", "media/1.jpg": b"\xff"},
        {"trial.xlsx": workbook()},
        {"../trial.csv": CSV},
    ],
    ids=" ".join,
)
def test_an_archive_of_one_table_is_read(name, members, tmp_path):
    (folder := tmp_path / "folder").mkdir()
    pd.testing.assert_frame_equal(cfx.read_data(archive(folder / name, members)), DATA)
    assert sorted(path.name for path in tmp_path.rglob("*")) == [name, "folder"]


def test_one_of_an_archives_tables_is_chosen_by_sheet(tmp_path):
    path = archive(tmp_path / "a.zip", {"people.csv": CSV, "visits.csv": b"a,b\n1,2\n"})
    with refused("'people.csv', 'visits.csv'.*sheet="):
        cfx.read_data(path)
    pd.testing.assert_frame_equal(cfx.read_data(path, sheet="people.csv"), DATA)
    path = archive(tmp_path / "b.zip", {"trial.xlsx": workbook()})
    pd.testing.assert_frame_equal(cfx.read_data(path, sheet="Data"), DATA)


def test_a_workbook_among_an_archives_tables_must_be_unpacked_to_choose_its_sheet(tmp_path):
    with pd.ExcelWriter(book := io.BytesIO()) as writer:
        for name in ("First", "Second"):
            DATA.to_excel(writer, sheet_name=name, index=False)
    path = archive(tmp_path / "a.zip", {"people.csv": CSV, "trial.xlsx": book.getvalue()})
    with refused("Unpack 'trial.xlsx' first.*'First', 'Second'"):
        cfx.read_data(path, sheet="trial.xlsx")


def test_a_damaged_or_too_large_archive_is_refused(tmp_path, monkeypatch):
    path = archive(tmp_path / "a.zip", {"trial.csv": CSV})
    (tmp_path / "cut.zip").write_bytes(path.read_bytes()[:200])
    with refused("cut short"):
        cfx.read_data(tmp_path / "cut.zip")
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with refused("limit"):
        cfx.read_data(path)


@pytest.mark.parametrize("row", [0, 39])
@pytest.mark.parametrize("remark", ["word " * 60_000 + "end", 'a, "b"\n' * 30_000 + "c"], ids=len)
def test_a_long_cell_is_read_whole(row, remark, tmp_path):
    data = DATA.assign(remark=["none"] * row + [remark] + ["none"] * (39 - row))
    data.to_csv(tmp_path / "a.csv", index=False)
    limit = csv.field_size_limit()
    pd.testing.assert_frame_equal(cfx.read_data(tmp_path / "a.csv"), data)
    assert csv.field_size_limit() == limit


def test_free_text_may_begin_with_a_quotation(tmp_path):
    data = DATA.assign(remark=["none", '"Fine" is all he said'] * 20)
    data.to_csv(tmp_path / "a.tsv", index=False, sep="\t", quoting=csv.QUOTE_NONE, quotechar="'")
    pd.testing.assert_frame_equal(cfx.read_data(tmp_path / "a.tsv"), data)


def test_parquet_columns_that_share_a_name_are_numbered(tmp_path):
    table = pa.table([[1.0, 2.0], [3, 4], [5, 6]], names=["y", "a", "a"])
    parquet.write_table(table, tmp_path / "a.parquet")
    found = cfx.read_data(tmp_path / "a.parquet").to_dict("list")
    assert found == {"y": [1, 2], "a.1": [3, 4], "a.2": [5, 6]}
