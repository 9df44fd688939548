"""Subgroups: a blocked, clustered trial whose people carry their sampling weights."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from clusterfx.designs.cre_pps.sample import People, Sampled
from clusterfx.inputs.study import Study
from clusterfx.numerics.arrays import BoolArray, FloatArray, divide
from clusterfx.numerics.blocks.estimate import BlockFit
from clusterfx.numerics.blocks.layout import Method, Trial
from clusterfx.numerics.regression import Cells
from clusterfx.protocol.pooled import fit_subgroups


def fit_sampled_subgroups(
    study: Study, sample: Sampled, people: People, covariates: FloatArray, expansion: FloatArray
) -> tuple[BlockFit, FloatArray]:
    """The fit, and the members' mean in each subgroup and cluster, NaN where there are none."""
    assert study.subgroup is not None
    count, strata = len(study.subgroup), sample.strata
    trial = Trial(
        outcome=study.outcome[people.rows],
        treated=study.treated[people.rows],
        block=strata.codes[people.cluster],
        covariates=covariates,
        weights=people.weights() * expansion[people.cluster],
        cluster=people.cluster,
        blocks=len(strata),
        clusters=people.count,
    ).by(study.subgroup.codes[people.rows], count)
    assert trial.subgroup is not None and trial.cluster is not None
    fit = fit_subgroups(trial, Method(), study.subgroup.levels, strata.levels, study.notes)
    cells = Cells.of(
        trial.subgroup * people.count + trial.cluster, count * people.count, trial.weights
    )
    weight = cells.total.reshape(count, -1)
    if len(strata) > 1:
        shares = _share_loadings(fit, sample, weight, people.answered > 0)
        fit = replace(fit, loadings=sparse.hstack([fit.loadings, shares], format="csr"))
    return fit, np.where(weight > 0, cells.mean(trial.outcome).reshape(count, -1), np.nan)


def _share_loadings(
    fit: BlockFit, sample: Sampled, weight: FloatArray, usable: BoolArray
) -> sparse.csr_array:
    """The strata's shares of a subgroup are estimated, which matters if their means differ."""
    strata, stratum = fit.strata, sample.strata.codes
    clusters = Cells.of(stratum, len(sample.strata), usable.astype(float))
    scale = np.sqrt(clusters.total / (clusters.total - 1))[stratum] * usable
    spread = divide(clusters.centre(weight) * scale, fit.weight[:, None])
    gaps = np.zeros((len(weight), 2, len(sample.strata)))
    gaps[strata.subgroup, :, strata.block] = strata.means - fit.means[strata.subgroup]
    return sparse.csr_array((gaps[..., stratum] * spread[:, None]).reshape(-1, len(stratum)))
