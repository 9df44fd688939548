"""The variances of the pooled means, one function each.

Small strata are left to `small_blocks`, whichever is chosen.
"""

from collections.abc import Callable

from clusterfx.blocks.adjustment import Adjusted
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances.design import design_based, design_based_fixed_effects
from clusterfx.blocks.variances.parts import Parts
from clusterfx.blocks.variances.robust import hc1, hc2
from clusterfx.notes import Notes

VARIANCES: dict[tuple[str, bool], Callable[[Plan, Adjusted, Notes], Parts]] = {
    ("design", False): design_based,
    ("design", True): design_based_fixed_effects,
    ("small_sample", False): design_based,
    ("small_sample", True): design_based_fixed_effects,
    ("hc1", False): hc1,
    ("hc1", True): hc1,
    ("hc2", False): hc2,
    ("hc2", True): hc2,
}
"""By name, and by whether there are fixed effects.

`small_sample` has no loadings of its own, as it scales the units anew for each contrast. It takes
only its correlations from these.
"""
