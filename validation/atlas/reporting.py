"""Each shape's verdict, and the manual's tables and figure."""

import itertools
from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

from validation.atlas.features import DESIGNS, FOLLOW_UP, Shape
from validation.atlas.judging import MOST_MISSES, SHRUNK, Record
from validation.common import markdown

# The chances, for a claim that is just at its limit, of a second run and then of failing.
DOUBTFUL = 0.02
FAILING = 0.005


@dataclass(frozen=True)
class Verdict:
    """What is kept of a shape's `Record`. Counts are per study, so that all shapes weigh alike."""

    shape: Shape
    faults: list[str]
    fails_if_shrunk: bool
    claims: float
    excused: float
    misses: float  # with no excuse
    warned: float
    doubted: float
    sound: float  # differences in populations whose intervals cover enough
    called_narrow: float  # of those
    given: float  # the intervals that are there, excused or not
    given_and_missed: float
    by_feature: dict[str, tuple[float, float]]

    @classmethod
    def of(cls, record: Record) -> "Verdict":
        studies = max(record.studies, 1)
        needless = record.needless_warnings()
        intervals = ~record.claims["family"].isin(["wald_test", "test_subgroups"])
        reach = record.claims["reach"][intervals].to_numpy(float)
        counts = (
            len(record.claims),
            record.excused.sum(),
            record.misses()["count"].sum(),
            record.warned,
            record.doubted,
            needless["of"].sum(),
            needless["count"].sum(),
            np.isfinite(reach).sum(),
            (np.isfinite(reach) & (reach > 1)).sum(),
        )
        faults = record.faults(FAILING)
        if record.refused > record.studies:
            faults.append("mostly refused")
        shrunk = any("misses" in fault for fault in record.faults(FAILING, SHRUNK))
        return cls(
            record.shape,
            faults,
            shrunk,
            *(count / studies for count in counts),
            _of_features(record),
        )


def _of_features(record: Record) -> dict[str, tuple[float, float]]:
    """For some features, the claims that have no excuse, and their misses."""
    shape = record.shape
    claims = record.claims[~record.excused]
    chosen = {
        "bounds": claims["family"] == "bounds",
        "corrected effects": claims["family"] == "hidden",
        "two-stage strata": claims["family"].notna()
        & (shape.design == "two_stage")
        & bool(shape["block"]),
        "doses": claims["name"].str.startswith("complier") & (shape["uptake"] == "dose"),
    }
    studies = max(record.studies, 1)
    missed = claims["reach"] > 1
    return {
        name: (own.sum() / studies, (own & missed).sum() / studies)
        for name, own in chosen.items()
        if own.any()
    }


def excused_share(verdicts: list[Verdict]) -> float:
    """Under the recommended options."""
    return _share([one for one in verdicts if one.shape.recommended], "excused", "claims")


def tables(verdicts: dict[int, Verdict]) -> dict[str, str]:
    """Those of each part that was run."""
    found = {}
    for part, tabulate in (("plain", _plain_tables), ("follow_up", _follow_up_tables)):
        if own := {number: one for number, one in verdicts.items() if one.shape.part == part}:
            found |= tabulate(own)
    return found


def _follow_up_tables(verdicts: dict[int, Verdict]) -> dict[str, str]:
    rows = []
    for design, measure in itertools.product(DESIGNS, FOLLOW_UP["measure"]):
        own = [one for one in verdicts.values() if one.shape.design == design]
        own = [one for one in own if one.shape["measure"] == measure and one.shape.recommended]
        judged = [one for one in own if one.claims > one.excused]
        if not judged:
            continue
        claims, misses = np.array([(one.claims - one.excused, one.misses) for one in judged]).T
        rows.append(
            {
                "design": f"`{design}`",
                "outcome": f"`{measure}`",
                "shapes": str(len(own)),
                "coverage": f"{1 - misses.sum() / claims.sum():.3f}",
                "lowest shape": f"{1 - max(misses / claims):.3f}",
                "excused": f"{_share(own, 'excused', 'claims'):.0%}",
                "coverage, with the excused": f"{1 - _share(own, 'given_and_missed', 'given'):.3f}",
            }
        )
    return {
        "atlas_follow_up": markdown(rows) if rows else "No shape has the recommended options.",
        "atlas_follow_up_failures": _failures(verdicts),
    }


def _failures(verdicts: dict[int, Verdict]) -> str:
    failures = [
        {"shape": str(number), "features": str(one.shape), "what fails": "; ".join(one.faults)}
        for number, one in verdicts.items()
        if one.faults
    ]
    return markdown(failures) if failures else "No shape fails."


def _plain_tables(verdicts: dict[int, Verdict]) -> dict[str, str]:
    recommended, others = [], []
    for design in DESIGNS:
        own = [one for one in verdicts.values() if one.shape.design == design]
        strict = [one for one in own if one.shape.recommended]
        ordinary = [one.warned for one in strict if one.shape.ordinary]
        warned = f"{np.mean(ordinary):.0%}" if ordinary else ""
        recommended.append(_row(design, strict) | {"ordinary studies that warn": warned})
        defaults = [one for one in own if one.shape["method"] == "default"]
        needless = f"{_share(defaults, 'called_narrow', 'sound'):.0%}" if defaults else ""
        lenient = [one for one in own if not one.shape.recommended]
        others.append(_row(design, lenient) | {"sound defaults called narrow": needless})
    return {
        "atlas_recommended": markdown(recommended),
        "atlas_others": markdown(others),
        "atlas_by_feature": _by_feature(list(verdicts.values())),
        "atlas_doubted": markdown(
            [_doubted(list(verdicts.values()), design) for design in DESIGNS]
        ),
        "atlas_failures": _failures(verdicts),
    }


def _by_feature(verdicts: list[Verdict]) -> str:
    """Under the recommended options."""
    found: dict[str, list[tuple[float, float]]] = {}
    for one in verdicts:
        for name, counts in one.by_feature.items() if one.shape.recommended else ():
            found.setdefault(name, []).append(counts)
    rows = []
    for name, counts in sorted(found.items()):
        claims, misses = np.transpose(counts)
        coverage = {
            "coverage": 1 - misses.sum() / claims.sum(),
            "lowest shape": 1 - max(misses / claims),
        }
        rows.append(
            {"claims": name, "shapes": str(len(counts))}
            | {k: f"{v:.3f}" for k, v in coverage.items()}
        )
    return markdown(rows) if rows else "No shape has these."


def _doubted(verdicts: list[Verdict], design: str) -> dict[str, str]:
    shares = [one.doubted for one in verdicts if one.shape.design == design] or [0]
    return {
        "design": f"`{design}`",
        "sound studies that are warned": f"{np.mean(shares):.1%}",
        "in the worst shape": f"{max(shares):.1%}",
    }


def _row(design: str, verdicts: list[Verdict]) -> dict[str, str]:
    return {
        "design": f"`{design}`",
        "shapes": str(len(verdicts)),
        "that fail": str(sum(bool(one.faults) for one in verdicts)),
        "that fail if shrunk": str(sum(one.fails_if_shrunk for one in verdicts)),
        "misses": f"{_share(verdicts, 'misses', 'claims'):.3f}",
        "excused": f"{_share(verdicts, 'excused', 'claims'):.0%}",
    }


def _share(verdicts: list[Verdict], part: str, whole: str) -> float:
    total = sum(getattr(one, whole) for one in verdicts)
    return sum(getattr(one, part) for one in verdicts) / total if total else 0.0


def figure(verdicts: list[Verdict]) -> plt.Figure:
    made, axes = plt.subplots(1, 4, figsize=(10, 3), sharey=True, layout="constrained")
    for ax, design in zip(axes, DESIGNS):
        for recommended, colour in ((False, "#999999"), (True, "#0072B2")):
            own = [v for v in verdicts if v.shape.design == design and v.claims]
            own = [v for v in own if v.shape.recommended == recommended]
            points = np.reshape([(v.excused / v.claims, v.misses / v.claims) for v in own], (-1, 2))
            label = "recommended options" if recommended else "others"
            ax.scatter(*points.T, s=14, color=colour, alpha=0.7, linewidths=0, label=label)
        ax.axhline(MOST_MISSES, color="#D55E00", linewidth=1)
        ax.set(title=design, xlabel="Share of claims excused", xlim=(-0.05, 1.05))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel("Misses with no excuse")
    made.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2)
    return made
