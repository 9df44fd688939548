"""From a study to a prepared trial, with the checks that its design allows."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from clusterfx.blocks.batches import Batching
from clusterfx.blocks.trial import Method, Rows
from clusterfx.designs.blocked.options import Blocked
from clusterfx.designs.blocked.trial import BlockedTrial
from clusterfx.errors import ClusterfxError, counted, is_much, listing, refuse_unused, show
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.data.table import cite
from clusterfx.inputs.study import Request, Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import (
    CACHE,
    BoolArray,
    FloatArray,
    first_varying,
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
    arm, arms = _arms(study, design, used)
    matrix = study.covariates(used)
    columns: dict[str, Any] = {
        "outcome": study.outcome,
        "uptake": study.uptake,
        "arm": arm,
        "block": narrow(study.group.codes, len(study.group)),
        "cluster": None if clusters is None else clusters.codes,
        "weights": None if weights is None else weights / weights.max(),
        "subgroup": narrow(study.subgroup.codes, len(study.subgroup)) if study.subgroup else None,
    }
    if not used.all():
        columns = {name: v if v is None else v[used] for name, v in columns.items()}
    blocks, subgroups, batch = len(study.group), len(study.subgroup or [0]), None
    if design.variance == "hc2" or arms * blocks * subgroups > CACHE:
        batching = Batching(columns["block"], blocks)
        batch = batching.size
        for column in matrix.values:
            column[:] = batching.sort(column)
        columns = {name: v if v is None else batching.sort(v) for name, v in columns.items()}
    outcome, uptake, subgroup = (columns.pop(name) for name in ("outcome", "uptake", "subgroup"))
    count = 0 if clusters is None else len(clusters)
    rows = Rows(
        **columns, covariates=matrix.values, blocks=blocks, clusters=count, arms=arms, batch=batch
    )
    labels = study.group.name, study.group.levels, study.populations()[1:]
    return BlockedTrial(
        outcome,
        design,
        _choose_method(rows, design),
        rows,
        subgroup,
        matrix,
        *labels,
        uptake=uptake,
    )


def _arm_codes(study: Study) -> NDArray[Any]:
    return study.arms.codes if study.arms and len(study.arms) > 2 else study.treated


def _arms(study: Study, design: Blocked, used: BoolArray) -> tuple[NDArray[Any], int]:
    """Each row's arm, and how many arms there are."""
    if not study.arms or len(study.arms) == 2:
        return study.treated, 2
    refuse_unused(
        "with more than two arms, where it can't say which treatment was taken",
        uptake=design.uptake is not None,
    )
    refuse_unused(
        "with more than two arms, as it is one arm's rate",
        probability=design.probability is not None,
    )
    if (empty := totals(study.arms.codes, used, len(study.arms)) == 0).any():
        raise ClusterfxError(
            "Nobody has an outcome and a weight in these arms: "
            f"{listing(study.arms.levels[empty])}. Leave out their rows."
        )
    return study.arms.codes, len(study.arms)


def _choose_method(rows: Rows, design: Blocked) -> Method:
    expected = arm_units = None
    if design.sizes == "expected" or design.subgroup_correction:
        cells = rows.arms * rows.block.astype(int) + rows.arm
        if rows.cluster is not None:
            cells = per_code(rows.cluster, cells, rows.clusters)[np.unique(rows.cluster)]
        units = totals(cells, None, rows.arms * rows.blocks).reshape(-1, rows.arms)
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
    arm = _arm_codes(study)
    if first_varying(block.codes, arm, per_code(block.codes, arm, len(block))) is None:
        control = "" if study.arms is None else f", control={show(study.request.control)}"
        covariates = f" + {formula.covariates}" if formula.covariates else ""
        raise ClusterfxError(
            f"The treatment is constant within every block of {block.name!r}. If those groups were "
            f'randomized whole, they are clusters, not blocks: cfx.fit("{formula.outcome} ~ '
            f'{formula.treatment}{covariates}", data, design="blocked", '
            f'cluster="{block.name}"{control}).'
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
        _arm_codes(study),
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
            Kind.SUPPORT,
            f"Left out for a weight of 0: {counted(zeros, 'row')}.",
            urgent=is_much(zeros, len(weights)),
        )
    return weights
