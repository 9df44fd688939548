"""Large data is worked in batches. That must change no number."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_same

import clusterfx as cfx
from clusterfx.designs.blocked import inputs
from clusterfx.numerics.arrays import stable_order
from clusterfx.numerics.blocks import batches


def shuffled_trial(rows, blocks):
    rng = np.random.default_rng(0)
    c = rng.integers(8 * blocks, size=rows)
    x, noise = rng.normal(size=(2, rows))
    data = pd.DataFrame({"c": c, "b": c // 8, "t": c % 2, "x": x, "w": rng.uniform(1, 3, rows)})
    data["kind"] = rng.choice(["a", "b"], rows)
    return data.assign(y=data.t + x + noise * (1 + data.t + np.abs(x)))


def test_hc2_of_many_batches_agrees_with_statsmodels():
    data = shuffled_trial(50_000, 7)
    found = cfx.fit("y ~ t | b + x", data, "blocked", pooling="fixed_effects", variance="hc2")
    expected = smf.ols("y ~ t + x + C(b)", data).fit(cov_type="HC2")
    assert found.params["ate"] == pytest.approx(expected.params["t"], 1e-9)
    assert found.bse["ate"] == pytest.approx(expected.bse["t"], 1e-9)


@pytest.mark.parametrize("variance", ["design", "hc1", "hc2"])
@pytest.mark.parametrize(
    "options",
    [{}, {"cluster": "c"}, {"weights": "w", "adjust": "interacted"}, {"pooling": "fixed_effects"}],
    ids=str,
)
def test_batches_of_blocks_change_no_number_and_no_data(monkeypatch, variance, options):
    data = shuffled_trial(1_500, 23)
    data.loc[::13, "y"], data.loc[::11, "kind"] = np.nan, None
    data = data[(data.b != 5) | (data.t == 1)]
    before = data.copy()

    def fit():
        return cfx.fit("y ~ t | b + x", data, "blocked", by="kind", variance=variance, **options)

    whole = fit()
    monkeypatch.setattr(inputs, "CACHE", 0)
    monkeypatch.setattr(batches, "_ROWS", 200)
    batched = fit()
    assert_same(whole, batched, 1e-9)
    np.testing.assert_allclose(whole.effects().df, batched.effects().df, 1e-9)
    np.testing.assert_allclose(whole.cov_params(), batched.cov_params(), atol=1e-12)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("variance", ["design", "hc1", "hc2"])
def test_people_have_the_covariance_of_clusters_of_one_when_rows_are_left_out(variance):
    data = shuffled_trial(600, 6).assign(c=np.arange(600))
    data.loc[::11, "kind"] = None
    data = data[
        ((data.b != 5) | (data.t == 1)) & ((data.b != 2) | (data.t == 1) | (data.kind == "a"))
    ]
    people, clusters = (
        cfx.fit("y ~ t | b + x", data, "blocked", by="kind", variance=variance, cluster=cluster)
        for cluster in (None, "c")
    )
    np.testing.assert_allclose(people.cov_params(), clusters.cov_params(), atol=1e-12)


@pytest.mark.parametrize("bound", [1, 7, 70_000])
def test_stable_order_is_numpys(bound):
    codes = np.random.default_rng(0).integers(bound, size=5_000)
    np.testing.assert_array_equal(stable_order(codes, bound), np.argsort(codes, kind="stable"))
    for wrong in ([0, -1], [bound, 0]):
        with pytest.raises(IndexError):
            stable_order(np.array(wrong), bound)
