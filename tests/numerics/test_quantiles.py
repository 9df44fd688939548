import numpy as np
import pytest

from clusterfx.numerics.quantiles import lowest_parts


@pytest.mark.parametrize("kind", ["normal", "ties", "outlier", "constant"])
def test_the_lowest_parts_are_those_that_a_full_sort_gives(kind):
    rng = np.random.default_rng(0)
    values = rng.normal(size=5000)
    values = {
        "normal": values,
        "ties": values.round(),
        "outlier": np.append(values[1:], 1e5),
        "constant": 0 * values + 2,
    }[kind]
    weights, codes = rng.lognormal(size=5000), rng.integers(6, size=5000)
    groups = np.array([5, 0, 0, 3])
    masses = np.bincount(codes, weights)[groups] * [0.001, 0.3, 0.999, 0.5]
    found = lowest_parts(values, weights, codes, groups, masses)
    for group, mass, quantile, total in zip(groups, masses, *found):
        order = np.argsort(values[codes == group])
        own, weight = values[codes == group][order], weights[codes == group][order]
        kept = np.clip(mass - (weight.cumsum() - weight), 0, weight)
        assert quantile == own[kept > 0].max()
        assert total == pytest.approx(kept @ own, abs=1e-8)
