"""The mutation tool, on one line and one test."""

import subprocess
import sys

from validation.mutation.judging import apart
from validation.mutation.mutants import ROOT, mutants_of
from validation.mutation.suite import is_caught

TEST = "tests/numerics/test_deletion.py::test_a_long_step_is_cut_in_its_own_direction_alone[-1]"


def test_a_mutant_takes_effect_and_is_caught_only_if_a_test_fails():
    mutants = {mutant.before: mutant for mutant in mutants_of("clusterfx/numerics/deletion.py")}
    assert apart(is_caught, mutants["-limit"], [TEST])
    assert not apart(is_caught, mutants["sigma / 2"], [TEST])  # which that test doesn't reach


def test_the_time_limit_starts_afresh_for_each_traced_test():
    program = f"""
import signal
from validation.mutation import suite

alarms = []
signal.alarm = alarms.append
status, _ = suite._pytest([{TEST.partition("::")[0]!r}], suite._Tracer(slice(2)))
print(int(status), alarms == [suite._MOST_TRACED_SECONDS] * 2)
"""
    ran = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert ran.stdout.split() == ["0", "True"], ran.stderr
