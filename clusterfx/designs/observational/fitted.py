"""An observational study's parts, fitted and put together."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np

from clusterfx.designs.observational.diagnostics import (
    ClusterWeights,
    Support,
    unweighted_support,
)
from clusterfx.designs.observational.estimators import ESTIMATORS, Ingredients, OutcomeUse
from clusterfx.designs.observational.inputs import (
    StudyArrays,
    outcome_family,
    require_moderate_model,
)
from clusterfx.designs.observational.learning.cross_fitting import Learned
from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.outcome.model import OutcomeModel
from clusterfx.designs.observational.policies import CorrelatedFamily, Independent, Policy
from clusterfx.designs.observational.propensity import PropensityData, find_propensity
from clusterfx.designs.observational.sample import Sample
from clusterfx.designs.observational.variance import VARIANCES, MeanEstimate, StackVariance
from clusterfx.designs.observational.weights import WEIGHTINGS, Weights, count_weights
from clusterfx.notes import Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, how_many
from clusterfx.numerics.regression import shares_between_clusters
from clusterfx.protocol import Events, ModelFit


class Weighting(NamedTuple):
    """The weights, the policies that go with them, and what their fit had to say."""

    weights: Weights
    policy: Callable[[FloatArray], Policy] | None  # if it needs the propensity
    notes: Notes


def fit_weighting(
    sample: Sample, data: PropensityData, design: Observational, variance: StackVariance
) -> Weighting:
    """`variance` is that of the propensity model's steps."""
    notes = Notes()
    propensity = find_propensity(
        sample,
        data,
        variance,
        notes,
        random_intercept=design.random_intercept,
        randomization=design.randomization,
    )
    weights = WEIGHTINGS[design.weighting](sample, propensity)
    policy = (
        CorrelatedFamily(sample, propensity, variance) if design.policy == "correlated" else None
    )
    return Weighting(weights, policy, notes)


class FittedStudy:
    """The working models, and an estimator for each population that has a member.

    The weights and the policy are free of the outcome, so further outcomes share them. A rate has
    the events as its outcome, and the same study of its `person_time`.
    """

    def __init__(
        self,
        inputs: StudyArrays,
        design: Observational,
        variance: StackVariance,
        notes: Notes,
        learned: Learned | None = None,
        weighting: Weighting | None = None,
    ) -> None:
        """The `weighting` is fitted here, unless another outcome's fit has done so."""
        self.inputs = inputs
        self.sample = inputs.sample
        self.design = design
        self.variance = variance
        self.populations = self.sample.populations(design.average)
        self.models: dict[str, ModelFit] = {}
        self.weights: Weights | None = None
        self.policy: Callable[[FloatArray], Policy] = partial(Independent, self.sample)
        self.person_time: FittedStudy | None = None
        if inputs.propensity is not None:
            weighting = weighting or fit_weighting(self.sample, inputs.propensity, design, variance)
        elif learned is not None:  # cross-fitting leaves no term for the learned propensity
            data = PropensityData.of_log_odds(self.sample, learned.log_odds)
            weighting = fit_weighting(self.sample, data, design, VARIANCES["naive"])
        if weighting is not None:
            self._use(weighting, notes)
        self._fit_outcome(learned, notes)

    def for_outcome(
        self, outcome: FloatArray, learned: Learned | None, notes: Notes, *, linear: bool = False
    ) -> Self:
        """The same study for another outcome, which is 0 where the first is missing."""
        twin = copy.copy(self)
        matrix = self.inputs.matrix
        has_family = matrix is not None and not linear
        family = outcome_family(self.design, has_family, outcome, "a further outcome")
        if matrix is not None:
            require_moderate_model(self.sample, matrix, family)
        twin.inputs = replace(self.inputs, outcome=outcome, family=family, time=None, events=None)
        twin.person_time = None
        twin.models = dict(self.models)
        twin._fit_outcome(learned, notes)
        return twin

    def _use(self, weighting: Weighting, notes: Notes) -> None:
        propensity = weighting.weights.propensity
        notes.extend(weighting.notes)
        self.inputs = replace(self.inputs, propensity=propensity.data)
        self.weights = weighting.weights
        self.policy = weighting.policy or self.policy
        if propensity.report is not None:
            self.models["propensity"] = propensity.report

    def _fit_outcome(self, learned: Learned | None, notes: Notes) -> None:
        inputs = self.inputs
        estimator = ESTIMATORS[self.design.estimator]
        model = None
        if inputs.matrix is not None:
            estimator = estimator.with_outcome_formula()
            if estimator.tags.outcome_model is OutcomeUse.SHARED:
                model = OutcomeModel(
                    self.sample, inputs.outcome, inputs.matrix, inputs.family, self.variance, notes
                )
                self.models["outcome"] = model.report
        for role, loss in learned.losses.items() if learned else ():
            on_top = self.models.get(role)
            self.models[role] = ModelFit.of_learner(role, loss, on_top, len(inputs.outcome))
        ingredients = Ingredients(
            outcome=inputs.outcome,
            variance=self.variance,
            weights=self.weights,
            matrix=inputs.matrix,
            family=inputs.family,
            model=model,
            learned=learned.outcome if learned else None,
        )
        self.estimators = {
            number: estimator(population, ingredients)
            for number, population in enumerate(self.populations)
            if len(population)  # a bootstrap sample can lack a subgroup
        }
        # By population and own treatment, at whatever coverage.
        events = inputs.outcome if inputs.events is None else inputs.events
        self.events = Events.of(events, self._count_by_mean, self._power_sum)

    def means(self, population: int, policy: Policy, notes: Notes) -> Sequence[MeanEstimate | None]:
        """Those of the untreated, the treated and everyone."""
        mean = partial(self.estimators[population].mean, policy, notes=notes)
        means = policy.means(self.populations[population], mean)
        if self.person_time is None:
            return means
        times = self.person_time.means(population, policy, notes)
        return [
            None if events is None or time is None else events.over(time)
            for events, time in zip(means, times)
        ]

    def _count_by_mean(self, flags: BoolArray) -> FloatArray:
        flags = flags & self.sample.observed
        counts = []
        for population in self.populations:
            flagged = flags[population.rows]
            treated = how_many(flagged & self.sample.treated[population.rows])
            counts.append([how_many(flagged) - treated, treated, how_many(flagged)])
        return np.array(counts, dtype=float)[..., None]

    def _power_sum(self, k: int) -> FloatArray:
        """Σ wᵏ, for people's weights w in the average over clusters."""
        sums = np.array([own.answered @ own.divisor**-k for own in self.populations])
        return np.column_stack([sums, sums.sum(axis=1)])[..., None]

    @cached_property
    def cluster_weights(self) -> list[ClusterWeights]:
        """For each population, if there are weights."""
        if self.weights is None:
            return []
        return [ClusterWeights(self.weights, population) for population in self.populations]

    def support(self, population: int, policy: Policy) -> Support:
        if self.weights is None:
            return unweighted_support(self.populations[population], len(policy.alphas))
        return self.cluster_weights[population].support(policy)

    @cached_property
    def cluster_level_columns(self) -> float:
        """In the model that has more. A column counts as its variance's share between clusters."""
        models = [self.inputs.propensity.columns] if self.inputs.propensity else []
        if self.inputs.matrix is not None:
            models.append(self.inputs.matrix.parts)
        clusters = self.sample.clusters
        if len(clusters) > 500 * max(map(len, models), default=0):
            return 0.0  # too few to matter, whatever they are
        totals = (
            shares_between_clusters(own, clusters.sum(own), clusters.sizes).sum() for own in models
        )
        return max(totals, default=0.0)

    @cached_property
    def if_counted(self) -> ClusterWeights | None:
        """Everyone's count weights, if they could replace vector weights."""
        if self.weights is None or self.weights.factor is not None or self.design.participation:
            return None
        weights = count_weights(self.sample, self.weights.propensity, gradient=False)
        return ClusterWeights(weights, self.populations[0])
