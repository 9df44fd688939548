"""The covariance among people, which is kept in parts."""

import numpy as np
import pandas as pd
import pytest

import clusterfx as cfx


def people(subgroups, arms, each):
    rng, row = np.random.default_rng(0), np.arange(each * arms * subgroups)
    data = pd.DataFrame({"arm": row % arms, "s": row // (each * arms), "row": row})
    data["x"], data["z"] = rng.normal(size=(2, len(row)))
    return data.assign(y=rng.normal(data["arm"] + data["x"]), w=rng.uniform(1, 3, len(row)))


@pytest.mark.parametrize("variance", ["design", "hc1", "hc2"])
@pytest.mark.parametrize("adjust", ["pooled", "interacted"])
def test_it_is_that_of_clusters_of_one_person(adjust, variance):
    """Clusters keep every influence, and so take another way to the same matrix."""
    data = people(3, 3, 12).assign(s=lambda d: d["s"].mask(d["row"] % 11 == 0))
    options = {"control": 0, "by": "s", "variance": variance, "adjust": adjust, "weights": "w"}
    found, expected = (
        cfx.fit("y ~ arm + x + z", data, "blocked", cluster=cluster, **options)
        for cluster in (None, "row")
    )
    np.testing.assert_allclose(found.cov_params(), expected.cov_params(), 1e-9, 1e-12)
    np.testing.assert_allclose(found.bse, expected.bse, 1e-9)


def test_with_the_most_arms_and_subgroups_each_effect_has_neymans_error():
    data = people(1000, 20, 3)
    effects = cfx.fit("y ~ arm", data, "blocked", control=0, by="s").effects()
    found = effects.dropna(subset="subgroup").set_index(["subgroup", "arm"])["std_error"]
    variance = data.groupby(["s", "arm"])["y"].sem().unstack() ** 2
    expected = np.sqrt(variance.iloc[:, 1:].add(variance[0], axis=0))
    np.testing.assert_allclose(found, expected.stack())
