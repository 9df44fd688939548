import numpy as np
import pytest
from scipy import special, stats
from support import assert_same, clustered

import clusterfx as cfx


def fit(data, formula="ill ~ t | g + x", **options):
    return cfx.fit(formula, data, "observational", alpha=[0, 0.4, 0.6], **options)


@pytest.mark.parametrize("variance", ["sandwich", "small_sample"])
@pytest.mark.parametrize(("outcome", "family"), [("ill", "binomial"), ("visits", "poisson")])
def test_interpolation_gives_what_every_count_gives(outcome, family, variance):
    data = clustered(clusters=30, sizes=(1, 90)).assign(one=1.0)
    options = {"estimator": "reg", "family": family, "variance": variance, "by": "kind"}
    quick, by_column, mixed = (
        fit(data, f"{outcome} ~ t | g + x", outcome=f"t * x + {term} + t:{term}", **options)
        for term in ("share(t)", "one:share(t)", "I(one * share(t))")
    )
    assert_same(quick, by_column, rtol=1e-9)
    assert_same(quick, mixed, rtol=1e-9)


def test_the_default_model_takes_clusters_of_any_size():
    data = clustered(clusters=8, sizes=(30_000, 30_001))
    found = fit(data, estimator="reg")
    b = found.models["outcome"].params
    counts = np.arange(11_400, 12_600)
    eta = b["Intercept"] + b["x"] * data.x.to_numpy()
    grid = np.linspace(counts[0], counts[-1], 25)
    curve = [special.expit(eta + b["share(t)"] * k / 29_999).mean() for k in grid]
    expected = stats.binom.pmf(counts, 29_999, 0.4) @ np.interp(counts, grid, curve)
    assert found.means(0.4).estimate[0] == pytest.approx(expected, rel=1e-6)
    assert np.isfinite(fit(data, weighting="count").params).all()


def test_interpolation_keeps_up_with_a_strong_spillover():
    data = clustered(clusters=30, sizes=(40, 90))
    share = data.groupby("g")["t"].transform("mean")
    chance = special.expit(data["x"] + 12 * (share - share.mean()))
    data = data.assign(ill=np.random.default_rng(1).binomial(1, chance), one=1.0)
    quick, by_column = (
        fit(data, estimator="reg", outcome=f"t + x + {term}")
        for term in ("share(t)", "one:share(t)")
    )
    assert_same(quick, by_column, rtol=1e-9)


def test_a_weighted_regression_on_a_constant_is_the_weighted_mean_where_weights_are_0_too():
    """At a coverage of 0, only the clusters where no one else is treated have any weight."""
    data = clustered(clusters=80, sizes=(2, 5))
    weighted, hajek = (
        fit(data, **options).means(0)["estimate"][:2]
        for options in ({"estimator": "dr_wls", "outcome": "1"}, {"estimator": "hajek"})
    )
    assert np.isfinite(hajek).all()
    np.testing.assert_allclose(weighted, hajek)
