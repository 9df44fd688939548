"""A ratio's error where residuals come from a common effect, against fits of y over its mean."""

import pickle

import numpy as np
import pytest

import clusterfx as cfx
from validation.sameness import studies

OPTIONS = [
    {"variance": "small_sample"},
    {"pooling": "fixed_effects"},
    {"pooling": "fixed_effects", "variance": "hc2"},
    {"variance": "small_sample", "cluster": "g"},
]


def matched(options, arms=2):
    """Blocks that differ a lot, with one ratio in all."""
    data = studies.blocked([arms] * 20, (6, 12) if "cluster" in options else (1, 2), arms)
    return data.assign(y=(5 + 2 * data["b"]) * 1.2 ** data["t"] + data["y"], half=data["b"] % 2)


@pytest.mark.parametrize("covariate", ["", " + x"])
@pytest.mark.parametrize("arms", [2, 3])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_log_ratio_has_the_error_of_the_difference_in_y_over_its_arms_mean(
    options, arms, covariate
):
    data = matched(options, arms)

    def fit(outcome):
        formula = f"y ~ t | b{covariate}"
        return cfx.fit(formula, data.assign(y=outcome), "blocked", control=0, **options)

    found = fit(data["y"])
    scaled = fit(data["y"] / found.means()["estimate"].to_numpy()[data["t"]])
    errors = found.effects(scale="ratio")["std_error"]
    np.testing.assert_allclose(errors, scaled.bse)
    np.testing.assert_allclose(found.effects(scale="efficacy")["std_error"], errors)


@pytest.mark.parametrize("options", OPTIONS[:2], ids=str)
def test_a_subgroups_ratio_is_that_of_its_own_fit_and_their_average_uses_its_own_means(options):
    data = matched(options)
    found = cfx.fit("y ~ t | b", data, "blocked", by="half", **options)
    errors = found.effects(scale="ratio").set_axis(found.params.index)["std_error"]
    alone = cfx.fit("y ~ t | b", data.query("half == 1"), "blocked", **options)
    assert errors["ate[1]"] == pytest.approx(alone.effects(scale="ratio")["std_error"].item())
    scaled = data.assign(y=data["y"] / data.groupby("t")["y"].transform("mean"))
    expected = cfx.fit("y ~ t | b", scaled, "blocked", by="half", **options).bse
    assert errors["ate_poststratified"] == pytest.approx(expected["ate_poststratified"])


def test_the_ratio_is_of_the_data_as_they_were_fitted():
    data = matched({})
    columns = {name: data[name].to_numpy().copy() for name in ("y", "t", "b")}
    fit = cfx.fit("y ~ t | b", columns, "blocked", variance="small_sample")
    expected = fit.effects(scale="ratio")
    columns["y"][:] = 1
    assert pickle.loads(pickle.dumps(fit)).effects(scale="ratio").equals(expected)
