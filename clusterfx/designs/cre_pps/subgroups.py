"""Subgroups: a blocked, clustered trial whose people carry their sampling weights."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from clusterfx.blocks.estimate import BlockFit, fit_blocks
from clusterfx.blocks.layout import Layout
from clusterfx.blocks.notes import (
    note_errors,
    note_lost_strata,
    note_small_strata,
    note_unidentified,
)
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.trial import Method, Rows
from clusterfx.designs.cre_pps.sample import People, Sampled
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.regression import Cells

TOO_FEW = "The clusters are too few for a better one."


def fit_sampled_subgroups(
    outcome: FloatArray,
    subgroup: Labels,
    sample: Sampled,
    people: People,
    covariates: Matrix,
    expansion: FloatArray,
    notes: Notes,
) -> tuple[BlockFit, FloatArray]:
    """The fit, and the members' mean in each subgroup and cluster, NaN where there are none."""
    count, strata = len(subgroup), sample.strata
    rows = Rows(
        arm=sample.treated[people.cluster],
        block=strata.codes[people.cluster],
        covariates=covariates.values,
        weights=people.weights() * expansion[people.cluster],
        cluster=people.cluster,
        blocks=len(strata),
        clusters=people.count,
    ).by(subgroup.codes, count)
    assert rows.subgroup is not None and rows.cluster is not None
    plan = Plan(Layout(rows, Method()), Method())
    note_lost_strata(plan, subgroup.levels, strata.levels, notes)
    note_small_strata(plan, notes)
    note_unidentified(plan, covariates.names, notes)
    (fit,) = fit_blocks(plan, [outcome], notes)
    note_errors(fit, subgroup.levels, TOO_FEW, notes)
    cells = Cells.of(
        rows.subgroup * people.count + rows.cluster, count * people.count, rows.weights
    )
    weight = cells.total.reshape(count, -1)
    if len(strata) > 1:
        shares = _share_loadings(fit, sample, weight, people.answered > 0)
        fit = replace(fit, loadings=sparse.hstack([fit.loadings, shares], format="csr"))
    return fit, np.where(weight > 0, cells.mean(rows.of(outcome)).reshape(count, -1), np.nan)


def _share_loadings(
    fit: BlockFit, sample: Sampled, weight: FloatArray, usable: BoolArray
) -> sparse.csr_array:
    """The strata's shares of a subgroup are estimated, which matters if their means differ.

    That adds Σ_b (τ_bk - τ_k)² s_b S²_b / W_k², for S²_b the variance of the member weight totals
    of the stratum's s_b clusters.
    """
    strata, stratum = fit.strata, sample.strata.codes
    clusters = Cells.of(stratum, len(sample.strata), usable.astype(float))
    scale = np.sqrt(clusters.total / (clusters.total - 1))[stratum] * usable
    spread = divide(clusters.centre(weight) * scale, fit.weight[:, None])
    gaps = np.zeros((len(weight), 2, len(sample.strata)))
    gaps[strata.subgroup, :, strata.block] = strata.means - fit.means[strata.subgroup]
    return sparse.csr_array((gaps[..., stratum] * spread[:, None]).reshape(-1, len(stratum)))
