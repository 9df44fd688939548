import io
import json
import subprocess
import sys
import zipfile

import numpy as np
import pandas as pd
import pytest
from hatchling.builders.wheel import WheelBuilder
from support import ROOT, clustered

import clusterfx as cfx
from clusterfx.cli import main

DATA = clustered().assign(kind=lambda d: d.kind.replace("a", "=1+1"))


@pytest.fixture
def run(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("data.csv", index=False)

    def run(*arguments, formula="y ~ t | g + x", design="observational"):
        status = main(["fit", formula, "data.csv", "--design", design, *arguments])
        return status, *capsys.readouterr()

    return run


def test_csv_and_json_are_the_effects_table(run):
    options = [
        "--by",
        "kind",
        "--alpha",
        "0.4",
        "0.6",
        "--set",
        "estimator=ipw",
        "--set",
        "random_intercept=false",
        "level=0.9",
    ]
    design = cfx.Observational(estimator="ipw", alpha=[0.4, 0.6], random_intercept=False)
    expected = cfx.fit("y ~ t | g + x", DATA, design, by="kind", level=0.9).effects()
    from_csv = pd.read_csv(io.StringIO(run(*options, "--format", "csv")[1]))
    from_json = pd.DataFrame(
        json.loads(run(*options, "--format", "json")[1], parse_constant=pytest.fail)
    )
    for table, label in ((from_csv, "'=1+1"), (from_json, "=1+1")):
        assert list(table) == list(expected)
        np.testing.assert_allclose(
            table[["estimate", "conf_low"]], expected[["estimate", "conf_low"]]
        )
        assert label in table.subgroup.tolist()


@pytest.mark.parametrize(
    ("style", "mark"), [("text", "====="), ("html", "<table"), ("latex", "tabular")]
)
def test_other_formats_are_the_summary(run, style, mark):
    status, out, _ = run("--format", style, design="blocked")
    assert status == 0
    assert mark in out


def test_alpha_picks_among_a_two_stage_trials_arms(run):
    cfx.datasets.two_stage_trial(seed=1).data.to_csv("data.csv", index=False, sep=";", decimal=",")
    _, out, _ = run(
        "--alpha",
        "0.7",
        "--read",
        "decimal=,",
        formula="score ~ treat | village",
        design="two_stage",
    )
    assert "direct(0.7)" in out
    assert "direct(0.3)" not in out


def test_a_plot_is_saved_and_never_overwrites_unasked(run, tmp_path):
    assert run("--plot", "a.png")[0] == 0
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    (tmp_path / "b.svg").write_text("mine")
    assert run("--plot", "b.svg")[0] == 2
    assert (tmp_path / "b.svg").read_text() == "mine"
    assert run("--plot", "b.svg", "--overwrite")[0] == 0


@pytest.mark.parametrize(
    "arguments",
    [
        ["--alpha", "30"],
        ["--alpha", "x"],
        ["--design", "nope"],
        ["--design", "blocked", "--alpha", "0.3"],
        ["--set", "estimator"],
        ["--set", "nope=1"],
        ["--set", "by=kind"],
        ["--set", "level=[1]"],
        ["--read", "nope=1"],
        ["--format", "pdf"],
        ["--plot", "no/such/folder.png"],
        ["--plot", "a.nope"],
        ["--by", "nope"],
    ],
    ids=" ".join,
)
def test_bad_input_exits_2_with_one_message(run, arguments):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    *warned, last = err.splitlines()
    assert last.startswith("clusterfx: error: ")
    assert all(line.startswith("clusterfx: warning: ") for line in warned)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    zipfile.ZipFile(wheel).extractall(tmp_path)
    assert (tmp_path / "clusterfx" / "py.typed").exists()

    def output(*arguments):
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, text=True)

    assert str(tmp_path) in output("-c", "import clusterfx; print(clusterfx.__file__)")
    assert "overall(0.6, 0.3)" in output("-m", "clusterfx", "demo")
    assert cfx.__version__ in output("-m", "clusterfx", "--version")
    assert "subgroup_correction" in output("-m", "clusterfx", "fit", "--help")


def shell(command):
    fit = f"{sys.executable} -m clusterfx fit --design blocked"
    script = f"export PYTHONPATH={ROOT}; {command.replace('FIT', fit)}"
    return subprocess.run(["bash", "-c", script], capture_output=True)


def test_a_pipe_is_read_and_csv_is_utf8_in_any_locale(run):
    DATA.replace({"kind": {"b": "北京"}}).to_csv("data.csv")
    done = shell("cat data.csv | PYTHONIOENCODING=cp1252 FIT y~t /dev/stdin --by kind --format csv")
    assert "北京" in done.stdout.decode("utf-8")


@pytest.mark.parametrize("name", ["old.png", "old.jpg"])
def test_a_plot_that_cannot_be_written_leaves_the_old_file(run, tmp_path, name):
    (old := tmp_path / name).write_bytes(bytes(50_000))
    assert run("--plot", f"{name}/")[0] == 2
    done = shell(f"ulimit -f 4; FIT y~t data.csv --plot {name} --overwrite")
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1
    assert old.read_bytes() == bytes(50_000)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["data.csv", name]


@pytest.mark.parametrize(("redirection", "left"), [(">", b""), (">>", b"earlier")])
def test_output_that_is_cut_short_is_an_error_and_is_taken_back(run, tmp_path, redirection, left):
    (out := tmp_path / "out.json").write_bytes(b"earlier")
    fit = "FIT y~t data.csv --by g --format json"
    done = shell(f"ulimit -f 1; PYTHONUNBUFFERED=1 {fit} {redirection} out.json")
    assert done.returncode == 2 and b"can't be written" in done.stderr
    assert out.read_bytes() == left


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/full")
@pytest.mark.parametrize(
    "command",
    ["FIT y~t data.csv", "FIT --help", f"{sys.executable} -m clusterfx --version"],
    ids=["fit", "help", "version"],
)
def test_a_full_disk_is_reported_in_a_line(run, command):
    done = shell(f"PYTHONUNBUFFERED=1 {command} > /dev/full")
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1 and b"space" in done.stderr


def test_missing_codes_can_be_listed(run):
    DATA.assign(y=DATA["y"].mask(DATA.index < 2, -98.0 - DATA.index)).to_csv("data.csv")
    options = ["--read", "na_values=-99,-98", "--format", "json"]
    (row,) = json.loads(run(*options, formula="y ~ t", design="blocked")[1])
    assert row["estimate"] == pytest.approx(cfx.fit("y ~ t", DATA[2:], "blocked").params["ate"])


def test_a_warning_that_explains_an_error_is_kept(run, tmp_path):
    (tmp_path / "data.csv").write_bytes("věk,t\n1,0\n2,1\n".encode("cp1250"))
    status, _, error = run(formula="věk ~ t", design="blocked")
    assert status == 2 and "encoding=" in error
