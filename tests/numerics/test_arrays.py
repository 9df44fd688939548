import numpy as np
import pytest

from clusterfx.numerics.arrays import CACHE, extreme_places


@pytest.mark.parametrize("length", [1, 7, 3 * CACHE + 1])
def test_the_extremes_are_where_numpy_finds_them(length):
    values = np.random.default_rng(0).normal(size=length).round(1)
    assert extreme_places(values).tolist() == [values.argmin(), values.argmax()]
