"""Each shape's verdict, and the manual's tables and figure."""

from dataclasses import dataclass

import matplotlib.pyplot as plt
import numpy as np

from validation.atlas.features import DESIGNS, Shape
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
    sound: float  # differences in populations whose intervals cover enough
    called_narrow: float  # of those

    @classmethod
    def of(cls, record: Record) -> "Verdict":
        studies = max(record.studies, 1)
        needless = record.needless_warnings()
        counts = (
            len(record.claims),
            record.excused.sum(),
            record.misses()["count"].sum(),
            record.warned,
            needless["of"].sum(),
            needless["count"].sum(),
        )
        faults = record.faults(FAILING)
        if record.refused > record.studies:
            faults.append("mostly refused")
        shrunk = any("misses" in fault for fault in record.faults(FAILING, SHRUNK))
        return cls(record.shape, faults, shrunk, *(count / studies for count in counts))


def excused_share(verdicts: list[Verdict]) -> float:
    """Under the recommended options."""
    return _share([one for one in verdicts if one.shape.recommended], "excused", "claims")


def tables(verdicts: dict[int, Verdict]) -> dict[str, str]:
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
    failures = [
        {"shape": str(number), "features": str(one.shape), "what fails": "; ".join(one.faults)}
        for number, one in verdicts.items()
        if one.faults
    ]
    return {
        "atlas_recommended": markdown(recommended),
        "atlas_others": markdown(others),
        "atlas_failures": markdown(failures) if failures else "No shape fails.",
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
