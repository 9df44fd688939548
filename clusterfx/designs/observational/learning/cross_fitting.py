"""Each fold of clusters, predicted by learners that were fitted on the others."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from clusterfx.designs.observational.learning import trust
from clusterfx.designs.observational.learning.columns import NamedColumns
from clusterfx.designs.observational.learning.default import DefaultLearner
from clusterfx.designs.observational.learning.learners import KeptLearner, Learner, Predict
from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import ClusterfxError, counted, is_much
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks, how_many
from clusterfx.numerics.progress import progress
from clusterfx.protocol import TREATED, UNTREATED, HeldOutLoss

SHARES = np.linspace(0, 1, 11)
MOST_LOG_ODDS = 3.9
_FEWEST_TO_LEARN = 20  # clusters, for learners that show what is still being learned


@dataclass(frozen=True)
class LearnedOutcome:
    surface: FloatArray  # m(a, share, x): (own treatment, SHARES, people)
    residual: FloatArray  # 0 where the outcome is missing
    has_line: bool  # whether the learner is known to fit a line in the share


@dataclass(frozen=True)
class Learned:
    """Held-out predictions. Those of a model that isn't learned are None."""

    log_odds: FloatArray | None
    outcome: LearnedOutcome | None
    losses: dict[str, HeldOutLoss]


def between_shares(share: FloatArray) -> tuple[IntArray, FloatArray]:
    """The point of `SHARES` below each share, and the weight of the next in the interpolant."""
    position = share * (len(SHARES) - 1)
    below = np.minimum(position.astype(int), len(SHARES) - 2)
    return below, position - below


@dataclass(frozen=True)
class CrossFitting:
    """`learners` are by role, "propensity" or "outcome". The seed alone decides the folds."""

    learners: dict[str, KeptLearner]
    folds: int
    repeats: int
    seed: int

    def of_outcome_alone(self, *, by_default_learner: bool = False) -> "CrossFitting":
        learners = {role: kept for role, kept in self.learners.items() if role == "outcome"}
        if by_default_learner:
            learners = {role: KeptLearner(None) for role in learners}
        return replace(self, learners=learners)

    def learn(
        self,
        sample: Sample,
        outcome: FloatArray,
        covariates: FloatArray,
        names: NamedColumns,
        notes: Notes,
    ) -> Iterator[Learned]:
        """One for each repeat. `covariates` are (people, columns)."""
        self._require_enough(len(sample.clusters))
        binary = bool(np.isin(outcome, [0, 1]).all())
        columns = {"propensity": names, "outcome": names.with_exposures()}
        learners = {
            role: Learner(kept.get(), role, binary or role == "propensity", columns[role])
            for role, kept in self.learners.items()
        }
        if not covariates.shape[1]:  # then nothing tells people's propensities apart
            learners.pop("propensity", None)
        # In an order that their values fix, so that no learner depends on the order of the data.
        order = np.lexsort((*covariates.T, outcome, sample.treated, sample.clusters.codes))
        rng = np.random.default_rng(self.seed)
        clipped = 0
        with progress(self.repeats * self.folds * len(learners), "Cross-fitting", delay=1) as bar:
            for repeat in range(self.repeats):
                place = rng.permutation(len(sample.clusters))[sample.clusters.codes]
                seed = int(rng.integers(2**31))
                checks = notes if repeat == 0 else Notes()  # one repeat's are enough
                folds = _Folds(sample, order, place % self.folds, seed, bar.update, checks)
                log_odds = predictions = None
                losses = {}
                if learner := learners.get("propensity"):
                    log_odds, losses["propensity"] = folds.log_odds(learner, covariates)
                    if not clipped:  # one repeat's count is enough
                        clipped = how_many(np.abs(log_odds) > MOST_LOG_ODDS)
                        _note_clipped(clipped, len(log_odds), notes)
                    log_odds = np.clip(log_odds, -MOST_LOG_ODDS, MOST_LOG_ODDS)
                if learner := learners.get("outcome"):
                    predictions, losses["outcome"] = folds.outcome(learner, covariates, outcome)
                if repeat == 0 and log_odds is not None and predictions is not None:
                    quarter = place < len(sample.clusters) * (1 - 1 / self.folds) / 4
                    folds.check_bias(learners, covariates, outcome, log_odds, predictions, quarter)
                yield Learned(log_odds, predictions, losses)

    def _require_enough(self, clusters: int) -> None:
        if clusters < 2 * self.folds:
            advice = f"Use folds={clusters // 2}, or" if clusters > 3 else "Use"
            raise ClusterfxError(
                f"{clusters} clusters are too few for folds={self.folds}, which needs two in each "
                f'fold. {advice} estimator="dr".'
            )


class _HeldOut(NamedTuple):
    """One fold's rows, the learner fitted without them, and the GLM's predictions there."""

    rows: IntArray
    predict: Predict
    linear: FloatArray


@dataclass(frozen=True)
class _Folds:
    sample: Sample
    order: IntArray
    fold: IntArray  # each person's
    seed: int
    report_progress: Callable[[], object]
    notes: Notes

    def log_odds(self, learner: Learner, x: FloatArray) -> tuple[FloatArray, HeldOutLoss]:
        treated = self.sample.treated.astype(float)
        learned, linear = np.empty((2, len(x)))
        for held_out in self._fit_each(learner, x, treated, np.ones(len(x), bool), x):
            learned[held_out.rows] = held_out.predict(x[held_out.rows])
            linear[held_out.rows] = held_out.linear
        losses = self._losses(learner, treated, learned, linear, slice(None))
        return special.logit(np.clip(learned, 0, 1)), losses

    def outcome(
        self, learner: Learner, covariates: FloatArray, outcome: FloatArray
    ) -> tuple[LearnedOutcome, HeldOutLoss]:
        """m interpolates the predictions at `SHARES` linearly, for the residuals too.

        They are kept within the outcomes' range, as a line through a far covariate can go anywhere.
        """
        observed = self.sample.observed
        treated = self.sample.treated.astype(int)
        share = self.sample.share()
        x = np.column_stack([covariates, treated, share])
        linear_columns = np.column_stack([x, treated * share])
        surface = np.empty((2, len(SHARES), len(x)))
        linear = np.empty(len(x))
        for held_out in self._fit_each(learner, x, outcome, observed, linear_columns):
            surface[..., held_out.rows] = _at_every_exposure(held_out.predict, x[held_out.rows])
            linear[held_out.rows] = held_out.linear
        bounds = self._bounds(outcome)
        surface.clip(*bounds, out=surface)
        linear.clip(*bounds, out=linear)
        people = np.arange(len(x))
        below, fraction = between_shares(share)
        fitted = (1 - fraction) * surface[treated, below, people]
        fitted += fraction * surface[treated, below + 1, people]
        learned = LearnedOutcome(surface, (outcome - fitted) * observed, learner.given is None)
        return learned, self._losses(learner, outcome, fitted, linear, observed)

    def check_bias(
        self,
        learners: dict[str, Learner],
        covariates: FloatArray,
        outcome: FloatArray,
        log_odds: FloatArray,
        learned: LearnedOutcome,
        quarter: BoolArray,
    ) -> None:
        """`quarter` marks the people of a quarter as many clusters as the learners had."""
        sample = self.sample
        rows = self.order[sample.observed[self.order]]
        propensity = special.expit(log_odds)
        residuals = trust.Residuals(
            sample.clusters.codes[rows],
            covariates[rows],
            sample.treated[rows],
            propensity[rows],
            learned.residual[rows],
        )
        train, test = rows[quarter[rows]], rows[~quarter[rows]]
        clusters = sample.clusters.codes[train]
        still_learning = 0.0
        if len(np.unique(clusters)) >= _FEWEST_TO_LEARN and len(test):
            x = np.column_stack([covariates, sample.treated, sample.share()])
            treated = sample.treated[train].astype(float)
            with contextlib.suppress(ClusterfxError):  # a user's learner may need more people
                chance = learners["propensity"].fit(covariates[train], treated, clusters, self.seed)
                mean = learners["outcome"].fit(x[train], outcome[train], clusters, self.seed)
                p = propensity[test]
                m = outcome[test] - learned.residual[test]
                earlier = mean(x[test]).clip(*self._bounds(outcome))
                products = (p - chance(covariates[test])) * (m - earlier)
                still_learning = float(np.mean(products / (p * (1 - p))))
        trust.note_bias(residuals, still_learning, self.notes)

    def _bounds(self, outcome: FloatArray) -> tuple[float, float]:
        observed = outcome[self.sample.observed]
        return observed.min(), observed.max()

    def _losses(
        self,
        learner: Learner,
        y: FloatArray,
        learned: FloatArray,
        linear: FloatArray,
        rows: slice | BoolArray,
    ) -> HeldOutLoss:
        measure, loss = "mean squared error", _squared_error
        if learner.binary:
            measure, loss = "log loss", _log_loss
        own, of_linear = loss(y[rows], learned[rows]), loss(y[rows], linear[rows])
        if learner.given is not None:
            cluster = self.sample.clusters.codes[rows]
            option = f"{learner.role}={learner.name}"
            trust.note_poor_learner(option, own, of_linear, cluster, self.notes)
        return HeldOutLoss(learner.name, measure, float(own.mean()), float(of_linear.mean()))

    def _fit_each(
        self,
        learner: Learner,
        x: FloatArray,
        y: FloatArray,
        known: BoolArray,
        linear_columns: FloatArray,
    ) -> Iterator[_HeldOut]:
        for fold in range(self.fold.max() + 1):
            rows = np.flatnonzero(self.fold == fold)
            train = self.order[((self.fold != fold) & known)[self.order]]
            if not len(train):
                raise ClusterfxError(
                    "Every outcome lies in one fold, so none is left to learn from."
                )
            clusters = self.sample.clusters.codes[train]
            glm = DefaultLearner(learner.binary, 0, curves=False)
            glm.fit(linear_columns[train], y[train], clusters)
            predict = learner.fit(x[train], y[train], clusters, self.seed)
            yield _HeldOut(rows, predict, glm.predict(linear_columns[rows]))
            self.report_progress()


def _at_every_exposure(predict: Predict, x: FloatArray) -> FloatArray:
    """With the last two columns set to each own treatment and share: (2, SHARES, people)."""
    exposures = np.array([(arm, share) for arm in (UNTREATED, TREATED) for share in SHARES])
    predictions = np.empty((len(exposures), len(x)))
    for part in chunks(len(exposures), x.size, 10**6):
        moved = np.tile(x, (len(exposures[part]), 1))
        moved[:, -2:] = np.repeat(exposures[part], len(x), axis=0)
        predictions[part] = predict(moved).reshape(-1, len(x))
    return predictions.reshape(2, len(SHARES), -1)


def _squared_error(y: FloatArray, predictions: FloatArray) -> FloatArray:
    return (predictions - y) ** 2


def _log_loss(y: FloatArray, predictions: FloatArray) -> FloatArray:
    as_observed = np.where(y == 1, predictions, 1 - predictions)
    return -np.log(np.clip(as_observed, 1e-4, 1))


def _note_clipped(clipped: int, people: int, notes: Notes) -> None:
    if clipped:
        notes.add(
            Kind.ASSUMPTION,
            f"The learned propensities of {counted(clipped, 'person', 'people')} were clipped, to "
            "lie between 0.02 and 0.98. If many are, overlap is poor or the learner overfits.",
            urgent=is_much(clipped, people),
        )
