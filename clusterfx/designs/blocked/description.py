"""How a blocked trial describes itself, and its cautions about the whole sample."""

from typing import Any

from numpy.typing import NDArray

from clusterfx.blocks.estimate import corrected_subgroups
from clusterfx.blocks.plan import Plan
from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import counted, is_much, listing
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.basis import note_collinear


def describe(plan: Plan, design: Blocked) -> dict[str, str]:
    facts = {
        "Randomized": "people, one by one. If whole groups were assigned together, name them with "
        "cluster=, or the errors are far too small"
    }
    if design.cluster is not None:
        used = int(plan.layout.units.sum())
        facts = {"Randomized": "whole clusters", "Cluster": f"{design.cluster} ({used:,} used)"}
    if design.weights is not None:
        facts["Weights"] = design.weights
    estimator = "difference in means"
    if plan.adjustment.kept.any():
        estimator += f", with {design.adjust} covariate adjustment"
    if design.pooling == "fixed_effects":
        estimator += ", with block fixed effects"
    variance = design.variance if design.cluster is None else design.variance.replace("hc", "CR")
    if design.variance != "small_sample" and corrected_subgroups(plan).any():
        variance = f"small_sample, in place of {variance}, for small blocks with covariates"
    variance += ", expected sizes" * (design.sizes == "expected")
    variance += ", subgroup correction" * design.subgroup_correction
    return facts | {
        "Estimator": estimator,
        "Average": f"over {design.average}",
        "Variance": variance,
    }


def note_plan(
    plan: Plan, design: Blocked, covariates: Matrix, blocks: str, labels: NDArray[Any], notes: Notes
) -> None:
    layout = plan.layout
    if lost := layout.lost_people.sum():
        notes.add(
            Kind.SUPPORT,
            f"Left out for an empty arm: {counted(len(layout.lost_people), 'block')} with "
            f"{counted(lost, 'person', 'people')} "
            f"({blocks} {listing(labels[layout.lost_blocks])}).",
            urgent=is_much(lost, lost + layout.people.sum()),
        )
    if design.pooling == "fixed_effects":
        notes.add(
            Kind.SUPPORT,
            "Fixed effects weight the blocks by precision, not by size. If effects and "
            "assignment rates both differ by block, this is not the average effect.",
        )
    note_collinear("the adjustment", covariates.names, plan.adjustment.kept, notes)
