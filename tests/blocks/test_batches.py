"""Large trials are worked in batches of blocks. That must change no number."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_same

import clusterfx as cfx
from clusterfx.blocks import batches
from clusterfx.designs.blocked import prepare


def shuffled_trial(rows, blocks):
    rng = np.random.default_rng(0)
    c = rng.integers(8 * blocks, size=rows)
    x, noise = rng.normal(size=(2, rows))
    data = pd.DataFrame({"c": c, "b": c // 8, "t": c % 2, "x": x, "w": rng.uniform(1, 3, rows)})
    data["kind"] = rng.choice(["a", "b"], rows)
    return data.assign(y=data.t + x + noise * (1 + data.t + np.abs(x)))


def assert_same_in_batches(monkeypatch, data, **options):
    def fit():
        return cfx.fit("y ~ t | b + x", data, "blocked", by="kind", **options)

    whole = fit()
    monkeypatch.setattr(prepare, "CACHE", 0)
    monkeypatch.setattr(batches, "_ROWS", 200)
    batched = fit()
    assert_same(whole, batched, 1e-9)
    np.testing.assert_allclose(whole.effects().df, batched.effects().df, 1e-9)
    np.testing.assert_allclose(whole.cov_params(), batched.cov_params(), atol=1e-12)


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

    assert_same_in_batches(monkeypatch, data, variance=variance, **options)
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("blocks, kinds", [(128, 2), (129, 2), (2, 128), (2, 129)])
@pytest.mark.parametrize(
    "options", [{"sizes": "expected"}, {"subgroup_correction": True}, {"cluster": "c"}], ids=str
)
def test_codes_at_the_edge_of_a_byte_do_not_overflow(monkeypatch, blocks, kinds, options):
    data = shuffled_trial(8_000, blocks)
    data["kind"] = np.arange(len(data)) % kinds
    assert_same_in_batches(monkeypatch, data, **options)


@pytest.mark.parametrize("variance", ["design", "hc1", "hc2"])
def test_people_have_the_covariance_of_clusters_of_one_when_rows_are_left_out(variance):
    data = shuffled_trial(600, 6).assign(c=np.arange(600))
    data.loc[::11, "kind"] = None
    data = data[
        ((data.b != 5) | (data.t == 1)) & ((data.b != 2) | (data.t == 1) | (data.kind == "a"))
    ]
    people, ones = (
        cfx.fit("y ~ t | b + x", data, "blocked", by="kind", variance=variance, cluster=cluster)
        for cluster in (None, "c")
    )
    np.testing.assert_allclose(people.cov_params(), ones.cov_params(), atol=1e-12)
