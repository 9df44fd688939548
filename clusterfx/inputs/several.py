"""A formula with several outcomes, as a request for each."""

from collections.abc import Mapping

import numpy as np

from clusterfx import limits
from clusterfx.errors import ClusterfxError, as_list, check_choice
from clusterfx.inputs.data.missing import MODES
from clusterfx.inputs.formula.expressions import Scope
from clusterfx.inputs.formula.grammar import one_for_each_outcome
from clusterfx.inputs.formula.outcomes import compile_outcome
from clusterfx.inputs.opening import open_table
from clusterfx.inputs.request import Family, Request
from clusterfx.inputs.sharing import SharedWork


def each_request(
    formula: str,
    data: object,
    by: object,
    missing: str,
    caller: Mapping[str, object],
    control: object,
    keywords: Mapping[str, object],
) -> list[Request]:
    """One for each outcome, in the formula's order. The data are read once."""
    formulas = one_for_each_outcome(formula)
    if len(formulas) == 1:
        return [Request(formula, data, by, missing, caller, control, keywords)]
    check_choice("missing", missing, MODES)
    limits.require_within(len(formulas), limits.OUTCOMES, "The number of outcomes", "Fit fewer.")
    family = Family(formula, open_table(data), SharedWork())
    by = None if by is None else as_list("by", by)
    requests = [
        Request(own, None, by, missing, caller, control, keywords, family) for own in formulas
    ]
    _refuse_repeats(requests, Scope(family.table.for_another_outcome(), caller))
    return requests


def _refuse_repeats(requests: list[Request], scope: Scope) -> None:
    """In one scope, two spellings of an outcome have one key."""
    earlier: dict[object, str] = {}
    for request in requests:
        outcome = compile_outcome(request.formula, scope)
        for key in (outcome.key, outcome.name):
            if key in earlier:
                spelled = "" if earlier[key] == outcome.text else f", once as {earlier[key]!r}"
                raise ClusterfxError(
                    f"The outcome {outcome.text!r} is in the formula twice{spelled}. Leave one out."
                )
            earlier[key] = outcome.text


def alike_together(requests: list[Request]) -> list[Request]:
    """Those whose outcomes have the same gaps come in a row, as they share the most work."""
    by_gaps: dict[bytes, list[Request]] = {}
    for request in requests:
        gaps = np.packbits(request.table.gaps(request.outcome.reads))
        by_gaps.setdefault(gaps.tobytes(), []).append(request)
    return [request for alike in by_gaps.values() for request in alike]
