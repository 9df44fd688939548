import warnings

import joblib
import pandas as pd
import pytest
from support import clustered

import clusterfx as cfx


@pytest.mark.parametrize("backend", ["threading", "multiprocessing", "loky", "sequential"])
def test_every_backend_gives_the_same_numbers_and_leaves_the_warning_filters(backend):
    fit = cfx.fit("y ~ t | g + x", clustered(), "observational", estimator="ipw")
    expected = cfx.bootstrap(fit, reps=12, seed=1)
    before = list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        pd.testing.assert_frame_equal(cfx.bootstrap(fit, reps=12, seed=1, n_jobs=2), expected)
    assert warnings.filters == before
