"""How a blocked trial describes itself, and its cautions about the whole sample."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.blocks.plan import Plan
from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import Notes, counted, listing
from clusterfx.inputs.matrix import Matrix
from clusterfx.numerics.basis import note_collinear
from clusterfx.numerics.regression import count_between, few_dominate


def describe(plan: Plan, design: Blocked) -> dict[str, str]:
    facts = {}
    if design.cluster is not None:
        facts["Cluster"] = f"{design.cluster} ({int(plan.layout.units.sum()):,} used)"
    if design.weights is not None:
        facts["Weights"] = design.weights
    estimator = "difference in means"
    if plan.adjustment.kept.any():
        estimator += f", with {design.adjust} covariate adjustment"
    if design.pooling == "fixed_effects":
        estimator += ", with block fixed effects"
    variance = design.variance if design.cluster is None else design.variance.replace("hc", "CR")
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
    layout, rows = plan.layout, plan.layout.rows
    if len(layout.lost_people):
        notes.add(
            f"Left out for an empty arm: {counted(len(layout.lost_people), 'block')} with "
            f"{counted(layout.lost_people.sum(), 'person', 'people')} "
            f"({blocks} {listing(labels[layout.lost_blocks])})."
        )
    if rows.cluster is not None and design.variance != "hc2":
        between = count_between(rows.covariates[plan.adjustment.kept], rows.cluster)
        if between and layout.units.sum() < 30:
            notes.add(
                "With cluster-level covariates and under 30 clusters, this variance tends to "
                'be too small. variance="hc2" is recommended.'
            )
        totals = layout.by_piece(np.ones(len(rows.arm)))
        if effective := few_dominate(totals, layout.piece_cell % 2 == 1):
            notes.add(
                f"The clusters are so unequal in size or weight that an arm counts as only "
                f'{effective:.0f}, and intervals tend to be too narrow. variance="hc2" helps.'
            )
    if design.pooling == "fixed_effects":
        notes.add(
            "Fixed effects weight the blocks by precision, not by size. If effects and "
            "assignment rates both differ by block, this is not the average effect."
        )
    note_collinear("the adjustment", covariates.names, plan.adjustment.kept, notes)
