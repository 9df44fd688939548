import io
import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from support import clustered

import clusterfx as cfx
from clusterfx.results.display.latex import latex_text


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
        assert compiles(latex, tmp_path)


def compiles(latex, folder):
    page = rf"\documentclass{{article}}\begin{{document}}{latex}\end{{document}}"
    (folder / "a.tex").write_text(page, "utf-8")
    command = ["pdflatex", "-halt-on-error", "a.tex"]
    return subprocess.run(command, cwd=folder, capture_output=True).returncode == 0


@pytest.mark.parametrize(
    ("letter", "nearest"),
    {
        "ș": r"\textcommabelow{s}",
        "ế": r"\^{e}",
        "ộ": r"\d{\^{o}}",
        "ọ̀": r"\d{\`{o}}",
        "ǎ": r"\v{a}",
        "ą": "a",
        "Đ": "D",
        "Þ": "Th",
        "ɔ": "o",
        "北": "(U+5317)",
    }.items(),
)
def test_pdflatex_gets_the_nearest_latin_letter(letter, nearest):
    assert latex_text(letter) == rf"{{\ifdefined\Umathchar {letter}\else {nearest}\fi}}"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_every_latin_letter_compiles(tmp_path):
    letters = map(chr, [*range(0xC0, 0x2B0), *range(0x1E00, 0x1F00)])
    assert compiles(latex_text(" ".join(letters) + " %\u0301 \\\u0301 {\u0323"), tmp_path)
