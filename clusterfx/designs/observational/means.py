"""A fitted study's means at some coverages, with their uncertainty and their notes."""

import numpy as np

from clusterfx.designs.observational.checks import LevelCheck, MeanChecks, rests_on_one
from clusterfx.designs.observational.fitted import FittedStudy
from clusterfx.designs.observational.policies import MEANS, Policy
from clusterfx.notes import Notes
from clusterfx.protocol import EVERYONE, TREATED, UNTREATED, Estimates, Influence


def estimate_means(
    study: FittedStudy, policy: Policy, level: LevelCheck | None = None
) -> Estimates:
    """With the jackknife, a mean has its effective clusters less 1 as df, and at least 1."""
    clusters = len(study.sample.clusters)
    shape = (len(study.populations), len(MEANS), len(policy.alphas))
    values = np.full(shape, np.nan)
    defined = np.zeros(shape, dtype=bool)
    influence = np.zeros((*shape, clusters))
    swayed = np.zeros((len(study.populations), len(policy.alphas)), dtype=bool)
    scale = study.variance.scale(clusters)
    notes = Notes()
    check = MeanChecks(study, policy, notes)
    policy.note_weaknesses(notes)
    for number, population in enumerate(study.populations):
        means = study.means(number, policy, notes)
        for place, mean in enumerate(means):
            if mean is not None:
                defined[number, place] = True
                values[number, place] = mean.value
                np.multiply(mean.steps, scale, out=influence[number, place])
        if len(population) == 1:
            influence[number] = np.nan
        swayed[number] = rests_on_one(means, scale)
        if level is not None:
            level.note_noise_from_level(number, policy, means, notes)
        check.note_no_error(population, values[number], influence[number])

    supports = [study.support(number, policy) for number in range(len(study.populations))]
    effective = np.array([support.effective for support in supports])
    check.note_missing_means(np.isnan(values) & defined)
    check.note_weights(supports[0])
    check.note_handful_of_clusters(effective)
    large_sample = check.note_large_sample_intervals(effective)
    check.note_one_cluster(swayed, effective)
    df = np.maximum(effective - 1, 1) if study.variance.leave_out else np.full(shape, np.inf)
    return Estimates(
        values=values[None],
        populations=range(len(study.populations)),
        arms=(UNTREATED, TREATED, EVERYONE),
        coverages=tuple(policy.alphas.tolist()),
        uncertainty=Influence(influence, df),
        notes=notes,
        defined=defined,
        events=study.events,
        large_sample=large_sample,
    )
