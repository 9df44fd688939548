"""The default learner: penalized splines around the linear model, and then boosted trees.

Each part is kept only as far as it helps on clusters that it hasn't seen. So it is the linear model
where that is right, and a covariate that is constant in clusters can't be used to memorise them.
"""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from clusterfx.numerics.arrays import BoolArray, FloatArray, IntArray, chunks, divide, expit

if TYPE_CHECKING:
    from sklearn.ensemble import HistGradientBoostingRegressor

PENALTIES = (np.inf, 3000, 1000, 300, 100, 30, 10, 3, 1, 0.3)
INNER_FOLDS = 4
KNOTS = 7  # of each covariate
MOST_CURVED = 160  # columns
CLEAR_GAIN = 10  # in held-out squared error, as a multiple of one person's
TREES_MUST_GAIN = 4  # the same
# Times the number that predicts best. A learner's noise averages out of an estimate, and its bias
# doesn't, so it pays to fit too closely.
MORE_TREES = 3

_MEAN_DISTANCE = 0.8  # E|z|, for z standard normal
_LEAST_WEIGHT = 0.01  # of a Newton step, so that its residuals are bounded
_MOST_STEPS = 25
_PILOT_STEPS = 3
_TOLERANCE = 1e-5  # in the mean squared change of the linear predictor
_QUANTILE_BINS = 240
_ROUNDING = 1e-14


class Penalty(NamedTuple):
    """The ridge on the curved columns. An infinite one leaves them out."""

    covariates: float
    exposure: float


_LINEAR = Penalty(np.inf, np.inf)
_PILOT = Penalty(10, 1000)


class Splines:
    """The intercept and the linear columns, and then hinges at quantiles and products of pairs.

    A column's `kind` is 0 if it is linear, 2 if it bends the last covariate and that is the
    `exposure`, and else 1.
    """

    def __init__(self, x: FloatArray, curves: bool, exposure: bool) -> None:
        self.centre = x.mean(axis=0)
        # Rounding gives a constant column a tiny spread, which would blow up any other value.
        varies = np.ptp(x, axis=0) > _ROUNDING * np.abs(self.centre)
        self.scale = divide(1, x.std(axis=0) * varies)
        z = self._standardized(x)
        self.low = z.min(axis=1)[:, None]
        self.high = z.max(axis=1)[:, None]

        knots = _inner_quantiles(z if curves else z[:0], self.low, self.high)
        knot_counts = [len(quantiles) for quantiles in knots]
        self.hinged = np.repeat(np.arange(len(knots)), knot_counts)  # each hinge's covariate
        self.knots = np.concatenate([[], *knots])[:, None]
        self.pairs = _pairs_of_factors(knot_counts)

        last = len(z) - 1
        pair_has_last = (self.pairs % len(z) == last).any(axis=0)
        bends_last = np.concatenate([self.hinged == last, pair_has_last])
        linear_kinds = np.zeros(1 + len(z), dtype=int)
        self.kind = np.concatenate([linear_kinds, np.where(bends_last & exposure, 2, 1)])

    def __call__(self, x: FloatArray) -> FloatArray:
        """(columns, people). Beyond the range that was seen, only the linear ones go on."""
        z = self._standardized(x)
        clipped = np.clip(z, self.low, self.high)
        hinges = np.abs(clipped[self.hinged] - self.knots)
        factors = np.vstack([clipped, np.abs(clipped) - _MEAN_DISTANCE])
        products = factors[self.pairs[0]] * factors[self.pairs[1]]
        return np.vstack([np.ones(len(x)), z, hinges, products])

    def _standardized(self, x: FloatArray) -> FloatArray:
        """From (people, covariates) to (covariates, people)."""
        return ((x - self.centre) * self.scale).T


def _inner_quantiles(z: FloatArray, lows: FloatArray, highs: FloatArray) -> list[FloatArray]:
    """Each covariate's knots: evenly spaced quantiles, distinct and strictly inside its range."""
    count = min(KNOTS, MOST_CURVED // max(len(z), 1))
    quantiles = np.quantile(z, np.arange(1, count + 1) / (count + 1), axis=1).T
    return [np.unique(q[(q > low) & (q < high)]) for q, low, high in zip(quantiles, lows, highs)]


def _pairs_of_factors(knot_counts: Sequence[int]) -> IntArray:
    """Which factors to multiply, (2, products): the richest choice that isn't too many.

    Of p covariates, factor j is the j-th, and factor p + j is its distance from its mean.
    """
    count = len(knot_counts)
    covariates = list(range(count))
    distances = [count + j for j in covariates if knot_counts[j]]
    for factors in (covariates + distances, covariates, []):
        pairs = [(i, j) for i, j in itertools.combinations(factors, 2) if i % count != j % count]
        if len(pairs) + sum(knot_counts) <= MOST_CURVED:
            break
    return np.array(pairs, dtype=int).reshape(-1, 2).T


class DefaultLearner:
    """`predict` gives the mean, a probability if `binary`. Without `curves` it is the GLM alone.

    With `exposure`, the last column is the share of others treated. Estimates at a coverage far
    from the usual lean on its curve where few clusters can correct it, and noise there is missed by
    their errors. So it bends only on clear evidence.
    """

    def __init__(
        self, binary: bool, seed: int, *, curves: bool = True, exposure: bool = False
    ) -> None:
        self.binary = binary
        self.seed = seed
        self.curves = curves
        self.exposure = exposure
        self.trees: HistGradientBoostingRegressor | None = None

    def fit(self, x: FloatArray, y: FloatArray, clusters: IntArray) -> "DefaultLearner":
        """`x` has shape (people, covariates)."""
        self.splines = Splines(x, self.curves, self.exposure)
        columns = self.splines(x)
        self.coefficients = np.zeros(len(columns))
        codes = np.unique(clusters, return_inverse=True)[1]
        cluster_count = codes.max() + 1
        steps = _MOST_STEPS if self.binary else 1
        if not self.curves or cluster_count < INNER_FOLDS:
            self._solve(columns, y, _LINEAR, steps)
            return self

        fold = np.random.default_rng(self.seed).permutation(cluster_count)[codes] % INNER_FOLDS
        if self.binary:  # the penalty is chosen at a rough fit's weights
            self._solve(columns, y, _PILOT, _PILOT_STEPS)
        self._solve(columns, y, self._best_penalty(columns, y, fold), steps)
        self._boost(x, columns, y, held_out=fold == 0)
        return self

    def predict(self, x: FloatArray) -> FloatArray:
        parts = chunks(len(x), len(self.coefficients))
        predictor = np.concatenate([self.coefficients @ self.splines(x[part]) for part in parts])
        if self.trees is not None:
            predictor += self.trees.predict(self._binned(x))
        return expit(predictor) if self.binary else predictor

    def _working(self, predictor: FloatArray, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The residuals and weights of a Newton step."""
        if not self.binary:
            return y - predictor, np.ones(len(y))
        mean = expit(predictor)
        weight = np.maximum(mean * (1 - mean), _LEAST_WEIGHT)
        return (y - mean) / weight, weight

    def _ridge(self, gram: FloatArray, moments: FloatArray, penalty: Penalty) -> FloatArray:
        """(XᵀWX + Λ)⁻¹ XᵀWy, for Λ the diagonal of the columns' penalties."""
        on_linear = 0.01 if self.binary else 1e-6  # to survive separation and collinearity
        ridge = np.array([on_linear, penalty.covariates, penalty.exposure])[self.splines.kind]
        used = np.isfinite(ridge)
        penalized = gram[np.ix_(used, used)] + np.diag(ridge[used])
        solution = np.zeros(len(moments))
        solution[used] = np.linalg.solve(penalized, moments[used])
        return solution

    def _solve(self, columns: FloatArray, y: FloatArray, penalty: Penalty, steps: int) -> None:
        """Move `coefficients` by iteratively reweighted least squares."""
        before = self.coefficients @ columns
        for _ in range(steps):
            residual, weight = self._working(before, y)
            gram, moments = _normal_equations(columns, before + residual, weight)
            self.coefficients = self._ridge(gram, moments, penalty)
            after = self.coefficients @ columns
            if np.average((after - before) ** 2, weights=weight) < _TOLERANCE:
                break
            before = after

    def _best_penalty(self, columns: FloatArray, y: FloatArray, fold: IntArray) -> Penalty:
        """By cross-validation over clusters, of the least squares problem of a Newton step."""
        predictor = self.coefficients @ columns
        residual, weight = self._working(predictor, y)
        response = predictor + residual
        response -= np.average(response, weights=weight)
        by_fold = []
        for k in range(INNER_FOLDS):
            rows = fold == k
            by_fold.append(_normal_equations(columns[:, rows], response[rows], weight[rows]))
        total_gram = np.sum([gram for gram, _ in by_fold], axis=0)
        total_moments = np.sum([moments for _, moments in by_fold], axis=0)

        def loss(penalty: Penalty) -> float:
            """The held-out Σ w (y - x b)², less the constant Σ w y²."""
            total = 0.0
            for gram, moments in by_fold:
                b = self._ridge(total_gram - gram, total_moments - moments, penalty)
                total += b @ gram @ b - 2 * b @ moments
            return total

        straight = min((Penalty(ridge, np.inf) for ridge in PENALTIES), key=loss)
        if not self.exposure:
            return straight
        bent = min((Penalty(straight.covariates, ridge) for ridge in PENALTIES), key=loss)
        noise = np.mean(weight * residual**2)
        return bent if loss(straight) - loss(bent) > CLEAR_GAIN * noise else straight

    def _binned(self, x: FloatArray) -> FloatArray:
        """scikit-learn would use weighted quantiles, which take ten times as long as the trees.

        A value on an edge has a bin of its own, so that a rare 0 or a rare 1 is kept apart.
        """
        bins = [
            edges.searchsorted(values, "left") + edges.searchsorted(values, "right")
            for edges, values in zip(self.edges, x.T)
        ]
        return np.column_stack(bins).astype(float)

    def _boost(
        self, x: FloatArray, columns: FloatArray, y: FloatArray, held_out: BoolArray
    ) -> None:
        """Add trees for the residuals, if they clearly help on the held-out clusters.

        Splines ring around a step, so the trees may then do better from the linear model.
        """
        self.edges = np.quantile(x, np.arange(1, _QUANTILE_BINS) / _QUANTILE_BINS, axis=0).T
        x = self._binned(x)
        best = self._try_trees(x, columns, y, held_out)
        if best.gain < TREES_MUST_GAIN:
            return
        if self.coefficients[self.splines.kind > 0].any():
            self._solve(columns, y, _LINEAR, _MOST_STEPS if self.binary else 1)
            best = min(best, self._try_trees(x, columns, y, held_out), key=lambda own: own.loss)
        self.coefficients = best.coefficients
        residual, weight = self._working(self.coefficients @ columns, y)
        trees = self._trees(len(y), max_iter=MORE_TREES * max(best.trees, 1), early_stopping=False)
        self.trees = trees.fit(x, residual, sample_weight=weight)

    def _try_trees(
        self, x: FloatArray, columns: FloatArray, y: FloatArray, held_out: BoolArray
    ) -> "_Attempt":
        """From the present `coefficients`, until the held-out loss stops falling."""
        predictor = self.coefficients @ columns
        residual, weight = self._working(predictor, y)
        noise = np.average(residual**2, weights=weight)
        trees = self._trees(
            len(y), max_iter=150, early_stopping=True, n_iter_no_change=8, tol=1e-4 * noise
        )
        trees.fit(
            x[~held_out],
            residual[~held_out],
            sample_weight=weight[~held_out],
            X_val=x[held_out],
            y_val=residual[held_out],
            sample_weight_val=weight[held_out],
        )
        losses = -trees.validation_score_
        gain = float(divide(losses[0] - losses.min(), losses[0])) * held_out.sum()
        predictor = predictor[held_out] + trees.predict(x[held_out])
        errors = y[held_out] - (expit(predictor) if self.binary else predictor)
        return _Attempt(self.coefficients, int(losses.argmin()), gain, float(errors @ errors))

    def _trees(self, people: int, **options: float) -> "HistGradientBoostingRegressor":
        from sklearn.ensemble import HistGradientBoostingRegressor

        return HistGradientBoostingRegressor(
            max_leaf_nodes=leaves(people), learning_rate=0.25, random_state=self.seed, **options
        )


class _Attempt(NamedTuple):
    """How trees did on the held-out clusters, starting from some coefficients."""

    coefficients: FloatArray
    trees: int  # the best number
    gain: float  # in squared error, as a multiple of one person's
    loss: float


def leaves(people: int) -> int:
    """Those of each tree, which grows with the data: 8 up to 6,400 people, and 32 at 100,000."""
    return int(np.clip(np.sqrt(people) / 10, 8, 64))


def _normal_equations(
    columns: FloatArray, y: FloatArray, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """XᵀWX and XᵀWy."""
    scaled = columns * np.sqrt(weight)
    return scaled @ scaled.T, columns @ (weight * y)
