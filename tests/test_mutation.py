"""The mutation tool, on one line and one test."""

from validation.mutation.judging import apart
from validation.mutation.mutants import mutants_of
from validation.mutation.suite import is_caught

TEST = "tests/numerics/test_deletion.py::test_a_long_step_is_cut_in_its_own_direction_alone[-1]"


def test_a_mutant_takes_effect_and_is_caught_only_if_a_test_fails():
    mutants = {mutant.before: mutant for mutant in mutants_of("clusterfx/numerics/deletion.py")}
    assert apart(is_caught, mutants["-limit"], [TEST])
    assert not apart(is_caught, mutants["sigma / 2"], [TEST])  # which that test doesn't reach
