"""Subgroups: a blocked, clustered trial whose people carry their sampling weights."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from clusterfx.blocks.checks import BlockChecks
from clusterfx.blocks.estimate import BlockFit, fit_blocks
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.rows import Method, TrialRows
from clusterfx.blocks.variances import DESIGN_BASED
from clusterfx.designs.cre_pps.checks import NO_BETTER_VARIANCE
from clusterfx.designs.cre_pps.sample import Respondents, Sampled
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.formula.matrix import Matrix
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.regression import Cells


def fit_sampled_subgroups(
    outcome: FloatArray,
    subgroup: Labels,
    sample: Sampled,
    people: Respondents,
    covariates: Matrix,
    weights: FloatArray,
    notes: Notes,
) -> tuple[BlockFit, FloatArray]:
    """The fit, and the members' mean in each subgroup and cluster, NaN where there are none."""
    clusters = len(sample.labels)
    rows = TrialRows(
        arm=sample.treated[people.cluster],
        block=sample.strata.codes[people.cluster],
        covariates=covariates.values,
        weights=weights,
        cluster=people.cluster,
        blocks=len(sample.strata),
        clusters=clusters,
    ).by_subgroup(subgroup.codes, len(subgroup))
    plan = Plan(rows, Method())
    (fit,) = fit_blocks(plan, DESIGN_BASED, [outcome])

    check = BlockChecks(plan, DESIGN_BASED, subgroup.levels.tolist(), notes)
    check.note_lost_strata(sample.strata.levels)
    check.note_empty_subgroups()
    check.note_small_strata()
    check.note_unidentified(covariates.names)
    check.note_fallbacks(fit)
    check.note_intervals(fit, NO_BETTER_VARIANCE)

    assert rows.subgroup is not None and rows.cluster is not None
    codes = rows.subgroup * clusters + rows.cluster
    subclusters = Cells.of(codes, len(subgroup) * clusters, rows.weights)
    member_weight = subclusters.total.reshape(-1, clusters)
    member_mean = subclusters.mean(rows.select(outcome)).reshape(-1, clusters)
    if len(sample.strata) > 1:
        of_shares = _influence_of_shares(fit, sample, member_weight, people.answered > 0)
        fit = replace(fit, influence=sparse.hstack([fit.influence, of_shares], format="csr"))
    return fit, np.where(member_weight > 0, member_mean, np.nan)


def _influence_of_shares(
    fit: BlockFit, sample: Sampled, member_weight: FloatArray, usable: BoolArray
) -> sparse.csr_array:
    """The strata's shares of a subgroup are estimated, which matters if their means differ.

    That adds Σ_b (τ_bk - τ_k)² s_b S²_b / W_k², for S²_b the variance of the `member_weight`
    (subgroups, clusters) of the stratum's s_b clusters. The result is (means, clusters).
    """
    strata = fit.strata
    stratum = sample.strata.codes
    drawn = Cells.of(stratum, len(sample.strata), usable.astype(float))
    correction = np.sqrt(drawn.total / (drawn.total - 1))[stratum] * usable
    in_share = divide(drawn.centre(member_weight) * correction, fit.weight[:, None])
    deviation = np.zeros((len(member_weight), 2, len(sample.strata)))  # μ_bk - μ_k, in each arm
    deviation[strata.subgroup, :, strata.block] = strata.means - fit.means[strata.subgroup]
    influence = deviation[..., stratum] * in_share[:, None]
    return sparse.csr_array(influence.reshape(-1, len(stratum)))
