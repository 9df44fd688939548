"""R's inferference, retyped: the same formula, arguments, tables and signs.

A dot in an R argument's name becomes an underscore. Contrasts here are by default untreated minus
treated, the opposite of `clusterfx.fit`.
"""

from clusterfx.inferference.accessors import (
    diagnose_weights,
    direct_effect,
    indirect_effect,
    overall_effect,
    total_effect,
)
from clusterfx.inferference.arguments import get_args
from clusterfx.inferference.blocks import (
    log_likelihood,
    score_calc,
    score_matrix,
    wght_calc,
    wght_deriv_array,
    wght_deriv_calc,
    wght_matrix,
)
from clusterfx.inferference.fitting import interference
from clusterfx.inferference.integrands import logit_integrand
from clusterfx.inferference.result import Interference

ie = indirect_effect
te = total_effect
oe = overall_effect

__all__ = [
    "Interference",
    "diagnose_weights",
    "direct_effect",
    "get_args",
    "ie",
    "indirect_effect",
    "interference",
    "log_likelihood",
    "logit_integrand",
    "oe",
    "overall_effect",
    "score_calc",
    "score_matrix",
    "te",
    "total_effect",
    "wght_calc",
    "wght_deriv_array",
    "wght_deriv_calc",
    "wght_matrix",
]
