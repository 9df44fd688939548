import re
import shlex
import subprocess
import sys
from decimal import Decimal

import nbformat
import pytest
from support import ROOT

import clusterfx as cfx
from clusterfx.cli import main
from validation.__main__ import TABLES
from validation.common import with_table
from vignettes.refresh import run

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
VIGNETTES = sorted((ROOT / "vignettes").glob("*.ipynb"))


def blocks(page, language):
    return re.findall(f"(?ms)^```{language}\n(.*?)^```", page.read_text("utf-8"))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_examples_run_and_print_what_is_shown(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")), "utf-8")
    done = subprocess.run([sys.executable, "example.py"], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(shown in done.stdout for shown in blocks(page, "text"))
    for line in "".join(blocks(page, "sh")).splitlines():
        assert not line.startswith("clusterfx ") or main(shlex.split(line)[1:]) == 0


def assert_same_text(now, stored):
    """Numbers may differ in their last digit, as they do between machines."""
    number = r"-?\d+\.?\d*(?:e-?\d+)?"
    assert re.sub(number, "0", now).split() == re.sub(number, "0", stored).split()
    for new, old in zip(re.findall(number, now), re.findall(number, stored)):
        assert abs(Decimal(new) - Decimal(old)) <= ("." in old) * Decimal(1).scaleb(
            Decimal(old).as_tuple().exponent
        )


@pytest.mark.parametrize("path", VIGNETTES, ids=lambda p: p.stem)
def test_a_vignettes_stored_outputs_are_what_it_gives_now(path):
    stored = nbformat.read(path, as_version=4)
    nbformat.validate(stored)
    assert stored.cells[0].source.splitlines()[0].endswith("?")
    now, then = (
        [o for c in book.cells for o in c.get("outputs", [])] for book in (run(path), stored)
    )
    assert len(now) == len(then) > 0, "run python vignettes/refresh.py"
    for new, old in zip(now, then):
        assert new.get("data", {}).keys() == old.get("data", {}).keys()
        assert_same_text(*(o.get("text") or o["data"]["text/plain"] for o in (new, old)))


def test_the_api_reference_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [
        name for name in cfx.__all__ if not re.search(rf":: (clusterfx\.)?{name}\b", page)
    ] == []


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page.name, target)
    readme = PAGES[0].read_text("utf-8")
    assert [path.name for path in [*PAGES[1:], *VIGNETTES] if path.name not in readme] == []


def test_the_validation_command_runs():
    command = [sys.executable, "-m", "validation", "--reps", "2", "--jobs", "1"]
    assert "bands over 13 alphas" in subprocess.check_output(command, cwd=ROOT, text=True)


def test_rewriting_a_validation_table_touches_nothing_else():
    page = (ROOT / "docs" / "validation.md").read_text("utf-8")
    for name in TABLES:
        old = page.partition(f"<!-- {name} -->")[2].partition("<!-- end -->")[0].strip()
        assert with_table(page, name, "| new |") == page.replace(old, "| new |")
