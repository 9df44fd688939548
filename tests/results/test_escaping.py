import io
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from support import clustered

import clusterfx as cfx


@pytest.fixture(scope="module")
def fit():
    labels = {"a": "Δ ≠ 5% \x07\x1b[0m $_", "b": "北京\r\n<b>&\\end{tabular}"}
    return cfx.fit("y ~ t", clustered().replace({"kind": labels}), "blocked", by="kind")


def test_a_plot_of_odd_labels_is_valid_svg(fit):
    fit.plot().figure.savefig(saved := io.BytesIO(), format="svg")
    assert ElementTree.fromstring(saved.getvalue()).tag.endswith("svg")


def test_odd_labels_are_latex_text(fit, tmp_path):
    latex = fit.summary().as_latex()
    assert r"\Delta" in latex and r"\neq" in latex and "\x07" not in latex
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\begin{{document}}{latex}"
        (tmp_path / "a.tex").write_text(page + r"\end{document}", "utf-8")
        command = ["pdflatex", "-halt-on-error", "a.tex"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True).returncode == 0
