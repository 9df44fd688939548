"""The commands' arguments, and their help."""

import argparse
import dataclasses
import textwrap
from typing import NoReturn

import clusterfx
from clusterfx.api import DESIGNS
from clusterfx.cli.output import show_output
from clusterfx.errors import ClusterfxError
from clusterfx.results.multiplicity import ADJUSTMENTS
from clusterfx.results.scales import SCALES

_HELP_WIDTH = 96

_EXAMPLES = """\
examples:
  clusterfx fit "ill ~ vaccine | village + age" study.csv --design observational --alpha 0.4 0.6
  clusterfx fit "score ~ treat | district" trial.dta --design blocked --set cluster=school
  clusterfx fit "rate(cases, years) + fever ~ net" nets.csv --design blocked --p-adjust holm

A formula is Python code: run only those that you trust.

fields for --set:
"""


class _RaisingParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ClusterfxError(f"{message}. See {self.prog} --help.")

    def print_help(self, file: object = None) -> None:
        """argparse's own would hide a failure to write."""
        show_output(self.format_help(), for_people=True)


class _ShowVersion(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: object, **__: object) -> None:
        show_output(f"clusterfx {clusterfx.__version__}", for_people=True)
        parser.exit()


def build_parser() -> argparse.ArgumentParser:
    parser = _RaisingParser(prog="clusterfx", description=clusterfx.__doc__)
    parser.add_argument("--version", action=_ShowVersion, nargs=0, help="show the version and exit")
    commands = parser.add_subparsers(dest="command", title="commands")
    commands.add_parser("demo", help="analyse a simulated vaccine study")
    fit = commands.add_parser(
        "fit",
        help="estimate effects from a data file",
        description="Estimate treatment effects from a data file.",
        epilog=_EXAMPLES + _design_fields(),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_fit_arguments(fit)
    return parser


def _design_fields() -> str:
    lines = []
    for name, (design, _) in DESIGNS.items():
        line = f"{name}: {', '.join(field.name for field in dataclasses.fields(design))}"
        lines.append(
            textwrap.fill(line, _HELP_WIDTH, initial_indent="  ", subsequent_indent="    ")
        )
    return "\n".join(lines)


def _add_fit_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("formula", metavar="FORMULA", help='"outcome ~ treatment | group + covariates"')
    add(
        "file", metavar="FILE", help="CSV, TSV, Excel, Stata, SPSS, SAS, R or Parquet; - for a pipe"
    )
    add("--design", required=True, metavar="NAME", help=f"one of {', '.join(DESIGNS)}")
    add("--by", action="append", metavar="COLUMN", help="a column of subgroups; may be repeated")
    add(
        "--alpha",
        action="extend",
        nargs="+",
        metavar="A",
        help="the coverages, or the arms, to report",
    )
    add(
        "--set",
        action="extend",
        nargs="+",
        default=[],
        metavar="FIELD=VALUE",
        help="a design's field, control, level or missing",
    )
    add("--scale", choices=SCALES, default="difference", help="how two means are compared")
    add(
        "--per",
        type=float,
        default=1,
        metavar="N",
        help="give differences per N people, or units of time",
    )
    add("--p-adjust", choices=ADJUSTMENTS, help="adjust p-values for all the tests that are shown")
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
        action="extend",
        nargs="+",
        default=[],
        metavar="KEYWORD=VALUE",
        help="a keyword of read_data, such as sheet=Data or decimal=,",
    )
