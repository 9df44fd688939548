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

_POWER = """\
Give three of --difference, --clusters, --size and --power, and it finds the fourth.
For people who are randomized one by one, give two of --difference, --people and --power.
Several numbers after a flag give a row for each."""

_POWER_EXAMPLES = """\
examples:
  clusterfx power --design blocked --difference 0.25 --size 20 40 --power 0.8 --icc 0.1
  clusterfx power --design two_stage --alpha 0 0.6 --risk 0.2 --difference -0.07 \\
      --effect indirect --size 50 --power 0.8 --icc 0.02
"""

POWER_ARGUMENTS = {
    "difference": "the treated's mean less the controls'; or EFFECT=X for each two-stage effect",
    "clusters": "in all the arms",
    "size": "the people in each cluster; for a rate, their person-time",
    "people": "in all the arms, if they are randomized one by one",
    "power": "the chance of a significant result, such as 0.8",
    "icc": "the share of the variance that is between clusters",
    "sd": "a continuous outcome's standard deviation; by default 1",
    "cv": "the standard deviation of the clusters' sizes, over their mean",
    "sizes": "sizes like the trial's, in place of --size and --cv",
    "treated": "the share that is treated; by default 1/2",
    "blocks": "their number, or pairs",
    "r2_people": "the share of the variance within clusters that covariates explain",
    "r2_clusters": "the same, between clusters",
    "covariates": "the number of their columns",
    "risk": "for a 0/1 outcome, the controls' chance of a 1",
    "rate": "for a rate, the controls' events per unit of time",
    "rate_cv": "the standard deviation of the clusters' true rates, over their mean",
    "attrition": "the share of people who will be lost",
    "compliance": "the offer's effect on uptake; by default 1",
    "level": "the confidence level; by default 0.95",
    "sides": "1 or 2; by default 2",
    "alpha": "two stages: the share of a cluster that each arm treats",
    "reference": "two stages: the coverage to compare with; by default the lowest",
    "effect": "two stages: the effects to plan for; by default all",
    "shares": "two stages: equal, best, or each arm's share of the clusters",
    "effect_sd": "two stages: the standard deviation of the clusters' direct effects",
}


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
    power = commands.add_parser(
        "power",
        help="find a trial's power, size or smallest detectable difference",
        description=_POWER,
        epilog=_POWER_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    _add_power_arguments(power)
    return parser


def _design_fields() -> str:
    lines = []
    for name, (design, _) in DESIGNS.items():
        line = f"{name}: {', '.join(field.name for field in dataclasses.fields(design))}"
        lines.append(
            textwrap.fill(line, _HELP_WIDTH, initial_indent="  ", subsequent_indent="    ")
        )
    return "\n".join(lines)


def _add_power_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--design", required=True, metavar="NAME", help="one of blocked, cre_pps, two_stage")
    for name, meaning in POWER_ARGUMENTS.items():
        add(f"--{name.replace('_', '-')}", action="extend", nargs="+", metavar="X", help=meaning)
    add("--format", choices=["text", "csv", "json"], default="text", help="of the table")
    _add_plot_arguments(parser, "the curves")


def _add_plot_arguments(parser: argparse.ArgumentParser, what: str) -> None:
    add = parser.add_argument
    add("--plot", metavar="FILE", help=f"save {what} to a new .png, .pdf or .svg file")
    add("--overwrite", action="store_true", help="let --plot replace an existing file")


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
    _add_plot_arguments(parser, "the effects plot")
    add(
        "--read",
        action="extend",
        nargs="+",
        default=[],
        metavar="KEYWORD=VALUE",
        help="a keyword of read_data, such as sheet=Data or decimal=,",
    )
