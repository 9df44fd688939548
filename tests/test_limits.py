import gzip
import lzma

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import ROOT, clustered, refused

import clusterfx as cfx
from clusterfx import limits


def test_the_docs_state_every_limit():
    page = (ROOT / "docs" / "limits.md").read_text("utf-8")
    values = [value for name, value in vars(limits).items() if name.isupper()]
    assert values and all(f"| {value:,} |" in page for value in values)


def test_too_many_replicates_and_too_long_a_band_are_refused():
    fit = cfx.fit("y ~ t | g", clustered(), "observational", estimator="ipw")
    with refused("limit"):
        cfx.bootstrap(fit, reps=10**9)
    with refused("limit"):
        fit.effects(alpha=np.linspace(0.3, 0.6, 20_000), simultaneous=True)


def test_too_large_a_covariance_matrix_is_refused():
    data = clustered(clusters=300).assign(kind=lambda d: d.index % 600)
    with refused("limit"):
        cfx.fit("y ~ t | g", data, "observational", estimator="ipw", by="kind").cov_params()


@pytest.mark.parametrize("term", ["bs(x, df=100000)", "cr(x, df=10**7)", "poly(x, 10**9)"])
def test_too_many_columns_are_refused_before_they_are_built(term):
    with refused("limit|at most"):
        cfx.fit(f"y ~ t + {term}", clustered(), "blocked")


def test_a_file_that_expands_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"y,t\n" + b"1,0\n" * 10_000))
    with refused("limit"):
        cfx.read_data(tmp_path / "a.csv.gz")


def test_a_stray_cell_far_from_the_table_costs_little(tmp_path):
    book = openpyxl.Workbook()
    for row in (["y", "t"], [1, 0], [2, 1]):
        book.active.append(row)
    book.active["C100000"] = " "
    book.save(tmp_path / "a.xlsx")
    expected = pd.DataFrame({"y": [1, 2], "t": [0, 1]})
    pd.testing.assert_frame_equal(cfx.read_data(tmp_path / "a.xlsx"), expected)
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "a.xlsx")
    with refused("limit"):
        cfx.read_data(tmp_path / "a.xlsx")


@pytest.mark.parametrize("unit", [1e-30, 50_000, 1e30])
def test_a_polynomial_of_the_highest_degree_fits_in_any_unit(unit):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(4000), "t": np.arange(4000) % 2})
    data["y"] = rng.normal(data["t"] + np.sin(20 * data["x"]))
    legendre = np.polynomial.legendre.legvander(2 * data["x"] - 1, limits.DEGREE)
    expected = np.linalg.lstsq(np.c_[data["t"], legendre], data["y"])[0][0]
    fit = cfx.fit(f"y ~ t + poly(x, {limits.DEGREE})", data.assign(x=data["x"] * unit), "blocked")
    assert fit.params["ate"] == pytest.approx(expected)


@pytest.mark.parametrize("compress", [gzip.compress, lzma.compress])
def test_a_file_that_declares_too_large_a_size_is_not_expanded(compress, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 40_004)
    path = tmp_path / "a.csv.z"
    path.write_bytes(compress(b"y,t\n" + b"1,0\n" * 10_000))
    assert len(cfx.read_data(path)) == 10_000
    monkeypatch.setattr(limits, "FILE_BYTES", 40_003)
    with refused("Unless it is cut short"):
        cfx.read_data(path)


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_a_files_lines_are_counted_before_it_is_decoded(end, tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_bytes((f"y,t{end}" + f"1,0{end}" * 99).encode())
    monkeypatch.setattr(limits, "FILE_LINES", 100)
    assert len(cfx.read_data(tmp_path / "a.csv")) == 99
    monkeypatch.setattr(limits, "FILE_LINES", 99)
    with refused("more than the limit of 99 lines"):
        cfx.read_data(tmp_path / "a.csv")


@pytest.mark.parametrize("given", [["no such effect"] * 5001, (np.ones((5001, 7)), 0)])
def test_too_many_hypotheses_are_refused_before_they_are_read(given):
    with refused("is 5,001; the limit"):
        cfx.fit("y ~ t", clustered(), "blocked").wald_test(given)


@pytest.mark.parametrize("design", ["two_stage", "cre_pps"])
def test_too_many_subgroups_times_clusters_are_refused(design, monkeypatch):
    monkeypatch.setattr(limits, "SUBGROUP_CLUSTERS", 119)
    with refused("is 120; the limit"):
        cfx.fit("y ~ t | g", clustered(), design, by="kind")
