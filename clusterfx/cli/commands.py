"""The commands, and their arguments."""

import argparse
import ast
import dataclasses
import json
import os
import re
import sys
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np
import pandas as pd

import clusterfx
from clusterfx.api import DESIGNS
from clusterfx.cli.output import check_target, show_output, write_file
from clusterfx.errors import ClusterfxError, ClusterfxWarning, check_choice
from clusterfx.inputs.files.reading import read_file
from clusterfx.inputs.files.settings import Settings
from clusterfx.results.display.escaping import csv_text
from clusterfx.results.scales import SCALES

_EXAMPLES = """\
examples:
  clusterfx fit "ill ~ vaccine | village + age" study.csv --design observational --alpha 0.4 0.6
  clusterfx fit "score ~ treat | district" trial.dta --design blocked --set cluster=school

A formula is Python code: run only those that you trust.

fields for --set:
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ClusterfxError(f"{message}. See {self.prog} --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 0, or 2 for bad input."""
    failure = None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ClusterfxWarning)
        try:
            parser = _parser()
            given = parser.parse_args(arguments)
            output = given.run(given) if given.command else parser.format_help()
            show_output(output, for_people=getattr(given, "format", "text") == "text")
        except ClusterfxError as error:
            failure = error
    for message in dict.fromkeys(str(w.message) for w in caught):
        print(f"clusterfx: warning: {message}", file=sys.stderr)
    if failure is not None:
        print(f"clusterfx: error: {failure}", file=sys.stderr)
    return 0 if failure is None else 2


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="clusterfx", description=clusterfx.__doc__)
    parser.add_argument("--version", action="version", version=f"clusterfx {clusterfx.__version__}")
    commands = parser.add_subparsers(dest="command", title="commands")
    commands.add_parser("demo", help="analyse a simulated vaccine study").set_defaults(run=_demo)
    fields = (
        f"{name}: {', '.join(f.name for f in dataclasses.fields(kind))}"
        for name, (kind, _) in DESIGNS.items()
    )
    listed = "\n".join(
        textwrap.fill(line, 96, initial_indent="  ", subsequent_indent="    ") for line in fields
    )
    fit = commands.add_parser(
        "fit",
        help="estimate effects from a data file",
        description="Estimate treatment effects from a data file.",
        epilog=_EXAMPLES + listed,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    fit.set_defaults(run=_fit)
    add = fit.add_argument
    add("formula", metavar="FORMULA", help='"outcome ~ treatment | group + covariates"')
    add(
        "file", metavar="FILE", help="CSV, TSV, Excel, Stata, SPSS, SAS, R or Parquet; - for a pipe"
    )
    add("--design", required=True, metavar="NAME", help=f"one of {', '.join(DESIGNS)}")
    add("--by", action="append", metavar="COLUMN", help="a column of subgroups; may be repeated")
    many: dict[str, Any] = {"action": "extend", "nargs": "+"}
    add("--alpha", **many, metavar="A", help="the coverages, or the arms, to report")
    add(
        "--set",
        **many,
        default=[],
        metavar="FIELD=VALUE",
        help="a design's field, control, level or missing",
    )
    add("--scale", choices=SCALES, default="difference", help="how two means are compared")
    add("--per", type=float, default=1, metavar="N", help="give differences per N people")
    add(
        "--format",
        choices=["text", "csv", "json", "html", "latex", "markdown"],
        default="text",
        help="csv and json give the effects table; the others, the summary",
    )
    add("--plot", metavar="FILE", help="save the effects plot to a new .png, .pdf or .svg file")
    add("--overwrite", action="store_true", help="let --plot replace an existing file")
    add(
        "--read",
        **many,
        default=[],
        metavar="KEYWORD=VALUE",
        help="a keyword of read_data, such as sheet=Data or decimal=,",
    )
    return parser


def _demo(_: argparse.Namespace) -> str:
    study = clusterfx.datasets.vaccine_study(seed=1)
    fit = study.fit(weighting="count")
    table = fit.effects().query("alpha != reference").merge(study.truth)
    shown = table[["estimate", "conf_low", "conf_high", "truth"]].set_axis(fit.params.index)
    parts = (
        "A simulated vaccine study: people chose whether to be vaccinated, and the vaccinated\n"
        "protect their neighbours.",
        f'>>> fit = cfx.fit("{study.formula}", data,\n'
        '...               design="observational", weighting="count",\n'
        f"...               alpha={list(study.design.alpha)})\n"
        ">>> fit.summary()",
        str(fit.summary()),
        ">>> fit.diagnostics()",
        fit.diagnostics().round(3).to_string(index=False),
        "The data are simulated, so the truth is known:",
        shown.round(3).to_string(),
    )
    return "\n\n".join(parts)


def _fit(given: argparse.Namespace) -> str:
    check_choice("design", given.design, tuple(DESIGNS))
    options, keywords = _pairs("--set", given.set), _pairs("--read", given.read)
    for name in keywords:
        check_choice("--read", name, [field.name for field in dataclasses.fields(Settings)])
    if taken := {"formula", "data", "design", "by"} & set(options):
        raise ClusterfxError(f"--set can't give {taken.pop()}, which has its own argument.")
    if given.plot is not None:
        check_target(given.plot, given.overwrite)
        style = _plot_format(given.plot)
    if isinstance(text := keywords.get("na_values"), str):
        keywords["na_values"] = _missing_values(text)
    data = read_file("/dev/stdin" if given.file == "-" else given.file, Settings(**keywords))
    if given.alpha:
        if "alpha" in options:
            raise ClusterfxError("alpha is given twice. Keep --alpha, and leave it out of --set.")
        options["alpha"] = [_value(text) for text in given.alpha]
    # Where coverages aren't a field of the design, they pick among what was fitted.
    picked = None if hasattr(DESIGNS[given.design][0], "alpha") else options.pop("alpha", None)
    fit = clusterfx.fit(given.formula, data, given.design, by=given.by, **options)
    if picked is not None:
        fit = fit._showing(picked)
    if given.format in ("csv", "json"):
        output = _table_text(fit.effects(scale=given.scale, per=given.per), given.format)
    else:
        output = getattr(fit.summary(scale=given.scale, per=given.per), f"as_{given.format}")()
    if given.plot:
        figure = fit.plot(scale=given.scale, per=given.per)
        write_file(
            given.plot, given.overwrite, lambda file: figure.savefig(file, format=style, dpi=200)
        )
    return output


def _pairs(flag: str, texts: list[str]) -> dict[str, Any]:
    pairs = {}
    for text in texts:
        name, equals, value = (part.strip(" ") or part for part in text.partition("="))
        if not equals or name in pairs:
            raise ClusterfxError(f"{flag} takes NAME=VALUE, once for each name, not {text!r}.")
        # A column may be called 2020, and a model may be just 1.
        is_text = name in _TEXT_FIELDS and not value.startswith(("[", "{", "'", '"'))
        pairs[name] = value.replace("\\t", "\t") if is_text else _value(value)
    return pairs


_TEXT_FIELDS = {
    "sheet",
    "encoding",
    "sep",
    "decimal",
    "text",
    "na_values",
    "propensity",
    "outcome",
} | {
    field.name
    for kind, _ in DESIGNS.values()
    for field in dataclasses.fields(kind)
    if field.type == str | None
}


def _value(text: str) -> Any:
    """A number, a fraction, a Boolean or a Python literal; else the text itself."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        if text.count("/") == 1:
            top, bottom = map(float, text.split("/"))
            return top / bottom
        return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, ZeroDivisionError, RecursionError, MemoryError):
        return text


def _table_text(table: pd.DataFrame, style: str) -> str:
    if style == "csv":
        return csv_text([table.columns, *table.itertuples(index=False)])
    # JSON has neither NaN nor infinity.
    plain = table.astype(object).mask(table.isna() | table.isin([np.inf, -np.inf]), None)
    return json.dumps(plain.to_dict("records"), indent=2, default=str, allow_nan=False)


def _missing_values(text: str) -> list[str]:
    if re.fullmatch(r"-?\d+,\d+", text):
        raise ClusterfxError(
            f"na_values={text} could be one number or two. Write na_values=[{text}] for two, or "
            f"na_values={text.replace(',', '.')} for one."
        )
    return [text, *(part.strip() for part in text.split(","))]


def _plot_format(name: str) -> str:
    import matplotlib
    from matplotlib.backend_bases import FigureCanvasBase

    matplotlib.use("Agg")
    style = os.path.splitext(name)[1][1:].lower()
    if style not in FigureCanvasBase.get_supported_filetypes():
        raise ClusterfxError(f"--plot needs a name that ends in .png, .pdf or .svg, not {name!r}.")
    return style
