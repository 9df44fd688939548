import numpy as np
from fuzzing import fit_mangled, read_mangled, samples


def test_a_mangled_file_is_read_or_refused(tmp_path):
    files, rng = samples(tmp_path), np.random.default_rng(0)
    assert 0 < sum(read_mangled(tmp_path, files, rng) for _ in range(200)) < 200


def test_a_mangled_formula_is_fitted_or_refused():
    rng = np.random.default_rng(0)
    assert 0 < sum(fit_mangled(rng) for _ in range(300)) < 300
