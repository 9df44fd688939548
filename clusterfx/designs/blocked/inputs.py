"""From a study to the rows of a trial, with the checks that its design allows."""

import numpy as np

from clusterfx.designs.blocked.options import Blocked
from clusterfx.errors import ClusterfxError, counted, refuse_unused
from clusterfx.inputs.labels import Labels
from clusterfx.inputs.matrix import Matrix
from clusterfx.inputs.study import Request, Study
from clusterfx.inputs.table import cite
from clusterfx.numerics.arrays import (
    FloatArray,
    IntArray,
    per_code,
    stable_order,
    totals,
)
from clusterfx.numerics.blocks.layout import Method, Trial


def check_request(request: Request, design: Blocked) -> None:
    if not request.by:
        refuse_unused("without by=", subgroup_correction=design.subgroup_correction)
    if not request.covariates.atoms:
        refuse_unused("without covariates", adjust=design.adjust == "interacted")
    if not request.group:
        refuse_unused("without blocks after a bar", pooling=design.pooling == "fixed_effects")


def read_trial(study: Study, design: Blocked) -> tuple[Trial, slice | IntArray, Matrix]:
    """The trial, which of the study's rows it has, and its covariates."""
    _require_mixed_blocks(study)
    clusters = None if design.cluster is None else _clusters(study, design.cluster)
    weights = None if design.weights is None else _weights(study, design.weights)
    used = ~np.isnan(study.outcome) & (True if weights is None else weights > 0)
    if study.treated[used].all() or not study.treated[used].any():
        raise ClusterfxError(f"With weights={design.weights!r}, an arm has nobody left to compare.")
    rows: slice | IntArray = slice(None) if used.all() else np.flatnonzero(used)
    matrix = study.covariates(used)
    covariates = matrix.values
    if design.variance != "design":  # sparse products are far faster on neighbouring rows
        order = stable_order(study.group.codes[rows], len(study.group))
        rows, covariates = np.flatnonzero(used)[order], covariates.take(order, axis=1)
    count = int(used.sum())
    trial = Trial(
        outcome=study.outcome[rows],
        treated=study.treated[rows],
        block=study.group.codes[rows],
        row=np.arange(count),
        covariates=covariates,
        weights=None if weights is None else weights[rows] / weights.max(),
        cluster=None if clusters is None else clusters.codes[rows],
        subgroup=None,
        blocks=len(study.group),
        units=count if clusters is None else len(clusters),
    )
    return trial, rows, matrix


def choose_method(trial: Trial, design: Blocked) -> Method:
    expected = arm_units = None
    if design.sizes == "expected" or design.subgroup_correction:
        cells = 2 * trial.block + trial.treated
        if trial.cluster is not None:
            cells = per_code(trial.cluster, cells, trial.units)[np.unique(trial.cluster)]
        units = totals(cells, None, 2 * trial.blocks).reshape(-1, 2)
        arm_units = units if design.subgroup_correction else None
        if design.probability is not None:
            expected = np.tile([1 - design.probability, design.probability], (trial.blocks, 1))
        elif design.sizes == "expected":
            expected = units / np.maximum(units.sum(axis=1, keepdims=True), 1)
    return Method(
        fixed_effects=design.pooling == "fixed_effects",
        interacted=design.adjust == "interacted",
        variance=design.variance,
        equal_clusters=design.average == "clusters",
        merge_people=design.cluster is None and design.variance == "design",
        expected=expected,
        arm_units=arm_units,
    )


def _require_mixed_blocks(study: Study) -> None:
    block, formula = study.group, study.request.formula
    if (per_code(block.codes, study.treated, len(block))[block.codes] == study.treated).all():
        covariates = f" + {formula.covariates}" if formula.covariates else ""
        raise ClusterfxError(
            f"The treatment is constant within every block of {block.name!r}. If those groups were "
            f'randomized whole, they are clusters, not blocks: cfx.fit("{formula.outcome} ~ '
            f'{formula.treatment}{covariates}", data, design="blocked", cluster="{block.name}").'
        )


def _clusters(study: Study, name: str) -> Labels:
    clusters = study.labels(name)
    clusters.constant(
        study.group.codes,
        f"The block {study.group.name!r}",
        "A cluster can't lie in two blocks. If labels are reused from block to block, write "
        f'cluster="{study.group.name}:{name}".',
    )
    clusters.constant(
        study.treated,
        f"The treatment {study.request.treatment.text!r}",
        "A randomized cluster has one treatment. If people were randomized within these groups, "
        'they are blocks, which go after the bar, or the design is "two_stage".',
    )
    return clusters


def _weights(study: Study, name: str) -> FloatArray:
    weights = study.numbers(name, "The weight")
    if (weights < 0).any():
        raise ClusterfxError(
            f"weights={name!r} must not be negative, but holds "
            f"{cite(weights, weights < 0, study.rows)}. Correct it; a weight of 0 leaves a row out."
        )
    if zeros := (weights == 0).sum():
        study.notes.add(f"Left out for a weight of 0: {counted(zeros, 'row')}.")
    return weights
