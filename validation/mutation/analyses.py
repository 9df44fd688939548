"""Whether a mutant changes a number, in the analyses that `validation.sameness` compares.

Each function runs in a fresh process, and imports the package only once the fault is in place.
"""

import signal
import warnings

import pandas as pd

from validation.mutation.mutants import Mutant
from validation.mutation.reach import Reach

CHANGE = 1e-6  # the least that counts; optimizers' tolerances move numbers by less
_MOST_SECONDS = 60  # for one analysis, after which the process ends


def trace_analyses() -> tuple[dict[str, Reach], dict[str, dict]]:
    """Each analysis's reach and outputs, without a fault."""
    from validation.sameness.analyses import cases
    from validation.sameness.outputs import outputs_of

    reaches, outputs = {}, {}
    for case in cases():
        reaches[case.name] = Reach()
        with reaches[case.name].tracing():
            outputs[case.name] = outputs_of(case)
    return reaches, outputs


def changes_a_number(mutant: Mutant, expected: dict[str, dict]) -> bool:
    """Whether some analysis runs to its end with a different table, before any one crashes."""
    mutant.install()
    warnings.simplefilter("ignore")
    try:
        from validation.sameness.analyses import cases
        from validation.sameness.outputs import distance, outputs_of

        by_name = {case.name: case for case in cases()}
        for name, then in expected.items():
            signal.alarm(_MOST_SECONDS)
            now = outputs_of(by_name[name])
            if now.keys() != then.keys():
                return False
            tables = [key for key in now if isinstance(now[key], pd.DataFrame)]
            if any(distance(now[key], then[key]) > CHANGE for key in tables):
                return True
    except Exception:
        return False
    return False
