"""The variances of the pooled means. Each leaves the small strata to `small_blocks`."""

from dataclasses import replace

from clusterfx.blocks.variances.base import BlockVariance, Sandwich
from clusterfx.blocks.variances.design import DESIGN_BASED
from clusterfx.blocks.variances.robust import HC1, HC2

VARIANCES: dict[str, BlockVariance] = {
    "design": DESIGN_BASED,
    # It scales the units anew for each contrast, and takes only its correlations from a sandwich.
    "small_sample": replace(DESIGN_BASED, small_sample=True, design_based=False),
    "hc1": HC1,
    "hc2": HC2,
}

__all__ = ["DESIGN_BASED", "VARIANCES", "BlockVariance", "Sandwich"]
