"""Simultaneous bands, against SciPy's multivariate distributions."""

import numpy as np
import pytest
from scipy import stats

import clusterfx as cfx
from validation.sameness import studies


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize("variance", ["small_sample", "sandwich"])
@pytest.mark.parametrize("effect", ["direct", "indirect"])
def test_a_band_holds_the_whole_curve_with_the_chance_asked_for(effect, variance, level):
    """An indirect effect at its own reference is exactly 0, and costs nothing."""
    data = studies.observational(14, (4, 9))
    options = {"estimator": "hajek", "probability": 0.5, "variance": variance}
    fit = cfx.fit("y ~ t | g", data, "observational", alpha=[0.3, 0.5, 0.7], **options)
    curve = fit.effects(effect=effect, simultaneous=True, level=level).query("alpha != reference")
    rows = fit.params.index.str.startswith(f"{effect}(")
    critical = ((curve["conf_high"] - curve["estimate"]) / curve["std_error"]).to_numpy()
    errors = curve["std_error"].to_numpy()
    correlation = fit.cov_params().loc[rows, rows].to_numpy() / np.outer(errors, errors)
    df = curve["df"].min()
    assert (df < 10) == (variance == "small_sample")
    law = stats.multivariate_t(shape=correlation, df=min(df, 1e6), seed=1)
    assert law.cdf(critical, lower_limit=-critical, maxpts=10**5) == pytest.approx(level, abs=0.004)
