"""From a study to a prepared trial, with the checks that its design allows."""

from typing import Any

import numpy as np

from clusterfx.blocks.batches import Batching
from clusterfx.blocks.trial import Method, Rows
from clusterfx.designs.blocked.options import Blocked
from clusterfx.designs.blocked.trial import BlockedTrial
from clusterfx.errors import ClusterfxError, counted, is_much, refuse_unused
from clusterfx.inputs.labels import Labels
from clusterfx.inputs.study import Request, Study
from clusterfx.inputs.table import cite
from clusterfx.numerics.arrays import (
    CACHE,
    FloatArray,
    narrow,
    per_code,
    totals,
)
from clusterfx.numerics.regression import Cells


def check_request(request: Request, design: Blocked) -> None:
    if not request.by:
        refuse_unused("without by=", subgroup_correction=design.subgroup_correction)
    if not request.covariates.atoms:
        refuse_unused("without covariates", adjust=design.adjust == "interacted")
    if not request.group:
        refuse_unused("without blocks after a bar", pooling=design.pooling == "fixed_effects")


def prepare_trial(study: Study, design: Blocked) -> BlockedTrial:
    clusters = None if design.cluster is None else _clusters(study, design.cluster)
    study.set_peers(clusters)
    weights = None if design.weights is None else _weights(study, design.weights)
    used = ~np.isnan(study.outcome) & (True if weights is None else weights > 0)
    if study.treated[used].all() or not study.treated[used].any():
        raise ClusterfxError(f"With weights={design.weights!r}, an arm has nobody left to compare.")
    matrix = study.covariates(used)
    columns: dict[str, Any] = {
        "outcome": study.outcome,
        "arm": study.treated,
        "block": narrow(study.group.codes, len(study.group)),
        "cluster": None if clusters is None else clusters.codes,
        "weights": None if weights is None else weights / weights.max(),
        "subgroup": narrow(study.subgroup.codes, len(study.subgroup)) if study.subgroup else None,
    }
    if not used.all():
        columns = {name: v if v is None else v[used] for name, v in columns.items()}
    blocks, subgroups, batch = len(study.group), len(study.subgroup or [0]), None
    if design.variance == "hc2" or 2 * blocks * subgroups > CACHE:
        batching = Batching(columns["block"], blocks)
        batch = batching.size
        for column in matrix.values:
            column[:] = batching.sort(column)
        columns = {name: v if v is None else batching.sort(v) for name, v in columns.items()}
    outcome, subgroup = columns.pop("outcome"), columns.pop("subgroup")
    count = 0 if clusters is None else len(clusters)
    rows = Rows(**columns, covariates=matrix.values, blocks=blocks, clusters=count, batch=batch)
    labels = study.group.name, study.group.levels, study.populations()[1:]
    return BlockedTrial(
        outcome, design, _choose_method(rows, design), rows, subgroup, matrix, *labels
    )


def _choose_method(rows: Rows, design: Blocked) -> Method:
    expected = arm_units = None
    if design.sizes == "expected" or design.subgroup_correction:
        cells = 2 * rows.block.astype(int) + rows.arm
        if rows.cluster is not None:
            cells = per_code(rows.cluster, cells, rows.clusters)[np.unique(rows.cluster)]
        units = totals(cells, None, 2 * rows.blocks).reshape(-1, 2)
        arm_units = units if design.subgroup_correction else None
        if design.probability is not None:
            expected = np.tile([1 - design.probability, design.probability], (rows.blocks, 1))
        elif design.sizes == "expected":
            expected = units / np.maximum(units.sum(axis=1, keepdims=True), 1)
    return Method(
        fixed_effects=design.pooling == "fixed_effects",
        interacted=design.adjust == "interacted",
        variance=design.variance,
        equal_clusters=design.average == "clusters",
        expected=expected,
        arm_units=arm_units,
    )


def block_coverage(study: Study) -> FloatArray:
    """The share treated in each block, which must not be all or none in every one."""
    block, formula = study.group, study.request.formula
    coverage = Cells.of(block.codes, len(block)).mean(study.treated)
    if ((coverage == 0) | (coverage == 1)).all():
        covariates = f" + {formula.covariates}" if formula.covariates else ""
        raise ClusterfxError(
            f"The treatment is constant within every block of {block.name!r}. If those groups were "
            f'randomized whole, they are clusters, not blocks: cfx.fit("{formula.outcome} ~ '
            f'{formula.treatment}{covariates}", data, design="blocked", cluster="{block.name}").'
        )
    return coverage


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
        study.notes.add(
            f"Left out for a weight of 0: {counted(zeros, 'row')}.",
            urgent=is_much(zeros, len(weights)),
        )
    return weights
