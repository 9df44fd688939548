"""Large studies are sorted, and shared between threads. That must change no number."""

import threading

import numpy as np
import pytest
from support import assert_same, clustered
from threadpoolctl import threadpool_info, threadpool_limits

import clusterfx as cfx
from clusterfx.numerics import clusters, quadrature, threads
from clusterfx.numerics.arrays import stable_order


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
