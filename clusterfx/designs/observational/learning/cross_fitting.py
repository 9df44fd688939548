"""Each fold of clusters, predicted by learners that were fitted on the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from clusterfx.designs.observational.learning.default import DefaultLearner
from clusterfx.designs.observational.learning.learners import Learner, Predictor
from clusterfx.designs.observational.options import Observational
from clusterfx.designs.observational.sample import Sample
from clusterfx.errors import ClusterfxError, counted, is_much
from clusterfx.notes import Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks
from clusterfx.numerics.progress import progress
from clusterfx.protocol import HeldOutLoss

SHARES = np.linspace(0, 1, 11)
MOST_LOG_ODDS = 3.9


@dataclass(frozen=True)
class Learned:
    """Held-out predictions. Those of a model that isn't learned are None."""

    log_odds: FloatArray | None
    surface: FloatArray | None  # m(a, share, x): (own treatment, SHARES, people)
    residual: FloatArray | None
    losses: dict[str, HeldOutLoss]
    has_line: bool  # whether the outcome's learner is known to fit a line in the share


def between_shares(share: FloatArray) -> tuple[IntArray, FloatArray]:
    """The point of `SHARES` below each share, and the weight of the next in the interpolant."""
    below = np.minimum((share * (len(SHARES) - 1)).astype(int), len(SHARES) - 2)
    return below, share * (len(SHARES) - 1) - below


def cross_fit(
    sample: Sample, covariates: FloatArray, design: Observational, notes: Notes
) -> Iterator[Learned]:
    """One for each repeat. `covariates` are (people, columns)."""
    count, rng = len(sample.clusters), np.random.default_rng(design.seed)
    if count < 2 * design.folds:
        advice = f"Use folds={count // 2}, or" if count > 3 else "Use"
        raise ClusterfxError(
            f"{count} clusters are too few for folds={design.folds}, which needs two in each fold. "
            f'{advice} estimator="dr".'
        )
    binary = bool(np.isin(sample.outcome, [0, 1]).all())
    learners = {
        role: Learner(getattr(design, role), role, binary or role == "propensity")
        for role in design._learned_models()
    }
    if not covariates.shape[1]:  # then nothing tells people's propensities apart
        learners.pop("propensity", None)
    # In an order that their values fix, so that no learner depends on the order of the data.
    order = np.lexsort((*covariates.T, sample.outcome, sample.treated, sample.clusters.codes))
    with progress(design.repeats * design.folds * len(learners), "Cross-fitting", delay=1) as bar:
        for _ in range(design.repeats):
            fold = (rng.permutation(count) % design.folds)[sample.clusters.codes]
            folds = _Folds(sample, order, fold, int(rng.integers(2**31)), bar.update)
            log_odds, surface, residual, losses = None, None, None, {}
            if learner := learners.get("propensity"):
                log_odds, losses["propensity"] = _propensity(folds, learner, covariates, notes)
            if learner := learners.get("outcome"):
                surface, residual, losses["outcome"] = _outcome(folds, learner, covariates)
            yield Learned(log_odds, surface, residual, losses, design.outcome is None)


@dataclass(frozen=True)
class _Folds:
    sample: Sample
    order: IntArray
    fold: IntArray
    seed: int
    done: Callable[[], Any]

    def fits(
        self, learner: Learner, x: FloatArray, y: FloatArray, known: BoolArray, linear: FloatArray
    ) -> Iterator[tuple[IntArray, Predictor, FloatArray]]:
        """Each fold's rows, the learner fitted without them, and what the GLM on `linear` says."""
        for k in range(self.fold.max() + 1):
            train, held = (
                self.order[((self.fold != k) & known)[self.order]],
                np.flatnonzero(self.fold == k),
            )
            if not len(train):
                raise ClusterfxError(
                    "Every outcome lies in one fold, so none is left to learn from."
                )
            clusters = self.sample.clusters.codes[train]
            plain = DefaultLearner(learner.binary, 0, curves=False).fit(
                linear[train], y[train], clusters
            )
            yield (
                held,
                learner.fit(x[train], y[train], clusters, self.seed),
                plain.predict(linear[held]),
            )
            self.done()


def _propensity(
    folds: _Folds, learner: Learner, x: FloatArray, notes: Notes
) -> tuple[FloatArray, HeldOutLoss]:
    treated, chances = 1.0 * folds.sample.treated, np.empty((2, len(x)))
    for held, predict, linear in folds.fits(learner, x, treated, treated >= 0, x):
        chances[:, held] = predict(x[held]), linear
    log_odds = special.logit(np.clip(chances[0], 0, 1))
    clipped = int((np.abs(log_odds) > MOST_LOG_ODDS).sum())
    if clipped and not any("were clipped" in text for text in notes.texts):
        notes.add(
            Kind.SUPPORT,
            f"The learned propensities of {counted(clipped, 'person', 'people')} were clipped, to "
            "lie between 0.02 and 0.98. If many are, overlap is poor or the learner overfits.",
            urgent=is_much(clipped, len(x)),
        )
    return np.clip(log_odds, -MOST_LOG_ODDS, MOST_LOG_ODDS), _losses(learner, treated, chances)


def _outcome(
    folds: _Folds, learner: Learner, covariates: FloatArray
) -> tuple[FloatArray, FloatArray, HeldOutLoss]:
    """m interpolates the predictions at `SHARES` linearly, for the residuals too."""
    sample, people = folds.sample, np.arange(len(covariates))
    own, share = 1 * sample.treated, sample.share()
    x = np.column_stack([covariates, own, share])
    flat, linear = np.empty((2 * len(SHARES), len(x))), np.empty(len(x))
    exposures = np.array([(arm, point) for arm in (0, 1) for point in SHARES])
    fits = folds.fits(learner, x, sample.outcome, sample.observed, np.c_[x, own * share])
    for held, predict, linear[held] in fits:
        for part in chunks(len(exposures), x[held].size, 10**6):
            moved = np.tile(x[held], (len(exposures[part]), 1))
            moved[:, -2:] = np.repeat(exposures[part], len(held), axis=0)
            flat[part, held] = predict(moved).reshape(-1, len(held))
    surface, (below, above) = flat.reshape(2, len(SHARES), -1), between_shares(share)
    fitted = (1 - above) * surface[own, below, people] + above * surface[own, below + 1, people]
    known = sample.observed
    losses = _losses(learner, sample.outcome[known], np.array([fitted, linear])[:, known])
    return surface, (sample.outcome - fitted) * known, losses


def _losses(learner: Learner, y: FloatArray, predictions: FloatArray) -> HeldOutLoss:
    if not learner.binary:
        return HeldOutLoss(
            learner.name, "mean squared error", *((predictions - y) ** 2).mean(axis=1)
        )
    own = np.clip(np.where(y == 1, predictions, 1 - predictions), 1e-4, 1)
    return HeldOutLoss(learner.name, "log loss", *-np.log(own).mean(axis=1))
