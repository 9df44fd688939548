"""The default learner: penalized splines around the linear model, and then boosted trees.

Each part is kept only as far as it helps on clusters that it hasn't seen. So it is the linear model
where that is right, and a covariate that is constant in clusters can't be used to memorise them.
"""

import itertools
from typing import Any

import numpy as np

from clusterfx.numerics.arrays import FloatArray, IntArray, chunks, divide, expit

PENALTIES = (np.inf, 3000, 1000, 300, 100, 30, 10, 3, 1, 0.3)
INNER_FOLDS, KNOTS, MOST_CURVED = 4, 7, 160
CLEAR_GAIN = 10  # in held-out squared error, as a multiple of one person's

Penalty = tuple[float, float]


class Splines:
    """The linear columns, and then hinges at quantiles and products of pairs.

    A column's `kind` is 0 if it is linear, 2 if it bends the last covariate and that is the
    `exposure`, and else 1.
    """

    def __init__(self, x: FloatArray, curves: bool, exposure: bool) -> None:
        self.centre, self.scale = x.mean(axis=0), divide(1, x.std(axis=0))
        z, count = ((x - self.centre) * self.scale).T, x.shape[1] * curves
        self.low, self.high = z.min(axis=1)[:, None], z.max(axis=1)[:, None]
        each = min(KNOTS, MOST_CURVED // max(count, 1))
        quantiles = np.quantile(z[:count], np.arange(1, each + 1) / (each + 1), axis=1).T
        knots = [np.unique(q[(q > a) & (q < b)]) for q, a, b in zip(quantiles, self.low, self.high)]
        self.hinged = np.repeat(np.arange(count), [len(own) for own in knots])
        self.knots = np.concatenate([[], *knots])[:, None]
        # A product's factors are the columns, and their distances from their means.
        folded = [j + len(z) for j, own in enumerate(knots) if len(own)]
        for factors in ([*range(count), *folded], range(count), []):
            pairs = [(i, j) for i, j in itertools.combinations(factors, 2) if (j - i) % len(z)]
            if len(pairs) + len(self.knots) <= MOST_CURVED:
                break
        self.pairs = np.array(pairs, dtype=int).reshape(-1, 2).T
        last = len(z) - 1
        of_last = np.r_[self.hinged == last, (self.pairs % len(z) == last).any(axis=0)]
        self.kind = np.r_[np.zeros(1 + len(z), int), 1 + (of_last & exposure)]

    def __call__(self, x: FloatArray) -> FloatArray:
        """(columns, people). Beyond the range that was seen, only the linear ones go on."""
        z = ((x - self.centre) * self.scale).T
        seen = np.clip(z, self.low, self.high)
        hinges, factors = (
            np.abs(seen[self.hinged] - self.knots),
            np.vstack([seen, np.abs(seen) - 0.8]),
        )
        return np.vstack(
            [np.ones(len(x)), z, hinges, factors[self.pairs[0]] * factors[self.pairs[1]]]
        )


class DefaultLearner:
    """`predict` gives the mean, a probability if `binary`. Without `curves` it is the GLM alone.

    With `exposure`, the last column is the share of others treated. Estimates at a coverage far
    from the usual lean on its curve where few clusters can correct it, and noise there is missed by
    their errors. So it bends only on clear evidence.
    """

    def __init__(
        self, binary: bool, seed: int, *, curves: bool = True, exposure: bool = False
    ) -> None:
        self.binary, self.seed, self.curves, self.exposure = binary, seed, curves, exposure
        self.trees: Any = None

    def fit(self, x: FloatArray, y: FloatArray, clusters: IntArray) -> "DefaultLearner":
        self.splines = Splines(x, self.curves, self.exposure)
        columns, codes = self.splines(x), np.unique(clusters, return_inverse=True)[1]
        fold = np.random.default_rng(self.seed).permutation(codes.max() + 1)[codes] % INNER_FOLDS
        self.coefficients, penalty = np.zeros(len(columns)), (np.inf, np.inf)
        if self.curves and codes.max() + 1 >= INNER_FOLDS:
            self._solve(columns, y, (10, 1000), steps=3 * self.binary)
            penalty = self._best_penalty(columns, y, fold)
        self._solve(columns, y, penalty, steps=25 if self.binary else 1)
        if self.curves and codes.max() + 1 >= INNER_FOLDS:
            self._boost(x, *self._working(self.coefficients @ columns, y), fold == 0)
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
        weight = np.maximum(mean * (1 - mean), 0.01)
        return (y - mean) / weight, weight

    def _ridge(self, gram: FloatArray, moments: FloatArray, penalty: Penalty) -> FloatArray:
        """The linear columns have a slight penalty, to survive separation and collinearity."""
        ridge = np.array([0.01 if self.binary else 1e-6, *penalty])[self.splines.kind]
        used = np.isfinite(ridge)
        ridge = ridge[used]
        solution = np.zeros(len(moments))
        solution[used] = np.linalg.solve(gram[np.ix_(used, used)] + np.diag(ridge), moments[used])
        return solution

    def _solve(self, columns: FloatArray, y: FloatArray, penalty: Penalty, steps: int) -> None:
        before = self.coefficients @ columns
        for _ in range(steps):
            residual, weight = self._working(before, y)
            self.coefficients = self._ridge(*_normal(columns, before + residual, weight), penalty)
            after = self.coefficients @ columns
            if np.average((after - before) ** 2, weights=weight) < 1e-5:
                break
            before = after

    def _best_penalty(self, columns: FloatArray, y: FloatArray, fold: IntArray) -> Penalty:
        """By cross-validation over clusters, of the least squares problem of a Newton step."""
        predictor = self.coefficients @ columns
        residual, weight = self._working(predictor, y)
        response = predictor + residual
        response -= np.average(response, weights=weight)
        parts = [
            _normal(columns[:, own], response[own], weight[own])
            for own in fold == np.arange(INNER_FOLDS)[:, None]
        ]
        gram, moments = (np.sum(part, axis=0) for part in zip(*parts))

        def loss(penalty: Penalty) -> float:
            fits = (self._ridge(gram - g, moments - m, penalty) for g, m in parts)
            return sum(b @ g @ b - 2 * b @ m for b, (g, m) in zip(fits, parts))

        straight = min(((own, np.inf) for own in PENALTIES), key=loss)
        if not self.exposure:
            return straight
        bent = min(((straight[0], own) for own in PENALTIES), key=loss)
        noise = np.mean(weight * residual**2)
        return bent if loss(straight) - loss(bent) > CLEAR_GAIN * noise else straight

    def _binned(self, x: FloatArray) -> FloatArray:
        """scikit-learn would use weighted quantiles, which take ten times as long as the trees.

        A value on an edge has a bin of its own, so that a rare 0 or a rare 1 is kept apart.
        """
        bins = [e.searchsorted(v) + e.searchsorted(v, "right") for e, v in zip(self.edges, x.T)]
        return np.column_stack(bins).astype(float)

    def _boost(self, x: FloatArray, residual: FloatArray, weight: FloatArray, out: Any) -> None:
        """Trees for what is left, stopped on the clusters left `out`, and kept if they gain 1%."""
        from sklearn.ensemble import HistGradientBoostingRegressor

        self.edges = np.quantile(x, np.arange(1, 64) / 64, axis=0).T
        x = self._binned(x)
        trees = HistGradientBoostingRegressor(
            max_depth=3,
            learning_rate=0.15,
            max_iter=300,
            early_stopping=True,
            n_iter_no_change=5,
            tol=1e-4 * np.average(residual**2, weights=weight),
            random_state=self.seed,
        )
        held_out = {"X_val": x[out], "y_val": residual[out], "sample_weight_val": weight[out]}
        trees.fit(x[~out], residual[~out], sample_weight=weight[~out], **held_out)
        before, after = -trees.validation_score_[[0, -1]]
        self.trees = trees if after < 0.99 * before else None


def _normal(
    columns: FloatArray, y: FloatArray, weight: FloatArray
) -> tuple[FloatArray, FloatArray]:
    scaled = columns * np.sqrt(weight)
    return scaled @ scaled.T, columns @ (weight * y)
