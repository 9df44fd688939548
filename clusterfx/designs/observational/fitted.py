"""An observational study's parts, fitted and put together."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from clusterfx.designs.observational.diagnostics import (
    ClusterWeights,
    Support,
    unweighted_support,
)
from clusterfx.designs.observational.estimators import ESTIMATORS, Parts
from clusterfx.designs.observational.inputs import Inputs
from clusterfx.designs.observational.learning.cross_fitting import Learned
from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.outcome.model import OutcomeModel
from clusterfx.designs.observational.policies import CorrelatedFamily, Independent, Policy
from clusterfx.designs.observational.propensity import find_propensity, from_log_odds
from clusterfx.designs.observational.variance import VARIANCES, Estimate
from clusterfx.designs.observational.weights import WEIGHTINGS, count_weights
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, how_many
from clusterfx.protocol import Events, ModelFit


class FittedStudy:
    """The working models, and an estimator for each population that has a member."""

    def __init__(
        self, inputs: Inputs, design: Observational, notes: Notes, learned: Learned | None = None
    ) -> None:
        sample, self.variance = inputs.sample, VARIANCES[design.variance]
        self.design, self.sample, self.inputs = design, sample, inputs
        self.models: dict[str, ModelFit] = {}
        self.policy: Callable[[FloatArray], Policy] = partial(Independent, sample)
        self.weights, model = None, None
        assignment, variance = inputs.assignment, self.variance
        if learned is not None and assignment is None:
            assignment, variance = from_log_odds(sample, learned.log_odds), VARIANCES["naive"]
        if assignment is not None:
            propensity = find_propensity(sample, assignment, design, variance, notes)
            self.inputs = replace(inputs, assignment=propensity.assignment)
            self.weights = WEIGHTINGS[design.weighting](sample, propensity)
            if propensity.report is not None:
                self.models["propensity"] = propensity.report
            if design.policy == "correlated":
                self.policy = CorrelatedFamily(sample, propensity, self.variance)
        by_formula = design.estimator == "dml" and inputs.matrix is not None
        estimator = ESTIMATORS["dr" if by_formula else design.estimator]
        if inputs.matrix is not None and estimator.shares_model:
            model = OutcomeModel(sample, inputs.matrix, inputs.family, self.variance, notes)
            self.models["outcome"] = model.report
        for role, loss in learned.losses.items() if learned else ():
            self.models[role] = ModelFit.of_learner(
                role, loss, self.models.get(role), len(sample.treated)
            )
        parts = Parts(self.variance, self.weights, inputs.matrix, inputs.family, model, learned)
        self.populations = sample.populations(design.average)
        # A bootstrap sample can lack a subgroup.
        self.estimators = {i: estimator(p, parts) for i, p in enumerate(self.populations) if len(p)}

    def means(self, population: int, policy: Policy, notes: Notes) -> Sequence[Estimate | None]:
        """Those of the untreated, the treated and everyone."""
        mean = partial(self.estimators[population].mean, policy, notes=notes)
        return policy.means(self.populations[population], mean)

    @cached_property
    def events(self) -> Events | None:
        """By population and own treatment, at whatever coverage."""
        sample = self.sample

        def by_mean(flags: BoolArray) -> FloatArray:
            flags = flags & sample.observed
            counts = [
                [
                    how_many(flags[p.rows] & own)
                    for own in (~sample.treated[p.rows], sample.treated[p.rows], True)
                ]
                for p in self.populations
            ]
            return np.array(counts, dtype=float)[..., None]

        return Events.of(sample.outcome, by_mean)

    @cached_property
    def cluster_weights(self) -> list[ClusterWeights]:
        weights = self.weights
        return [ClusterWeights(weights, p) for p in self.populations] if weights else []

    def support(self, population: int, policy: Policy) -> Support:
        if self.weights is None:
            return unweighted_support(self.populations[population], len(policy.alphas))
        return self.cluster_weights[population].support(policy)

    @cached_property
    def if_counted(self) -> ClusterWeights | None:
        """Everyone's count weights, if they could replace vector weights."""
        if self.weights is None or self.weights.factor is not None or self.design.participation:
            return None
        weights = count_weights(self.sample, self.weights.propensity, gradient=False)
        return ClusterWeights(weights, self.populations[0])
