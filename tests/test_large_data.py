"""Large data is worked in batches, and on threads. That must change no number."""

import threading

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import assert_same, clustered
from threadpoolctl import threadpool_info, threadpool_limits

import clusterfx as cfx
from clusterfx.designs.blocked import inputs
from clusterfx.numerics import clusters, quadrature, threads
from clusterfx.numerics.arrays import stable_order
from clusterfx.numerics.blocks import batches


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
    monkeypatch.setattr(inputs, "CACHE", 0)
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


@pytest.mark.parametrize("bound", [1, 7, 70_000])
def test_stable_order_is_numpys(bound):
    codes = np.random.default_rng(0).integers(bound, size=5_000)
    np.testing.assert_array_equal(stable_order(codes, bound), np.argsort(codes, kind="stable"))
    for wrong in ([0, -1], [bound, 0]):
        with pytest.raises(IndexError):
            stable_order(np.array(wrong), bound)


@pytest.mark.parametrize(
    "options", [{"estimator": "ipw"}, {"outcome": "t + I(x * share(t))", "by": "kind"}], ids=str
)
def test_threads_and_batches_of_clusters_change_no_number(monkeypatch, options):
    data = clustered(clusters=400).sample(frac=1, random_state=0)
    data.loc[::13, "ill"] = np.nan

    def fit(count):
        with threadpool_limits(count):
            return cfx.fit("ill ~ t | g + x", data, "observational", alpha=[0.4, 0.6], **options)

    whole = fit(1)
    monkeypatch.setattr(threads, "LARGE", 0)
    for module in (clusters, quadrature):
        monkeypatch.setattr(module, "batch_rows", lambda rows: 50)
    alone, shared = fit(1), fit(2)
    assert_same(whole, alone, 1e-5)  # a batch's clusters stop refining their modes together
    assert_same(alone, shared, 1e-12)


def test_gather_agrees_with_indexing():
    order = np.random.default_rng(0).permutation(threads.LARGE)
    values = np.sqrt(np.arange(len(order)))
    with threadpool_limits(2):
        found = threads.gather(values, order, np.empty(len(order)))
    np.testing.assert_array_equal(found, values[order])


@pytest.mark.parametrize("count", [1, 2])
def test_threads_obey_blas_limits_and_restore_them_after_an_error(count):
    with threadpool_limits(count):
        before = threadpool_info()
        used = threads.each(lambda _: threading.current_thread(), range(4), threads.LARGE)
        several = min(library["num_threads"] for library in before) > 1 if before else False
        assert (threading.current_thread() not in used) == several
        with pytest.raises(ZeroDivisionError):
            threads.each(lambda item: 1 / item, [1, 0, 2], threads.LARGE)
        assert threadpool_info() == before
