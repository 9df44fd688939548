"""How a blocked trial describes itself in a summary."""

from clusterfx.blocks.estimate import small_sample_subgroups
from clusterfx.blocks.plan import Plan
from clusterfx.blocks.variances import VARIANCES
from clusterfx.designs.blocked.options import Blocked


def describe(plan: Plan, design: Blocked) -> dict[str, str]:
    facts = {}
    if design.cluster is None:
        facts["Randomized"] = (
            "people, one by one. If whole groups were assigned together, name them with "
            "cluster=, or the errors are far too small"
        )
    else:
        facts["Randomized"] = "whole clusters"
        facts["Cluster"] = f"{design.cluster} ({int(plan.layout.units.sum()):,} used)"
    if design.weights is not None:
        facts["Weights"] = design.weights
    facts["Estimator"] = "difference in means"
    if plan.adjustment.kept.any():
        facts["Estimator"] += f", with {design.adjust} covariate adjustment"
    if plan.method.fixed_effects:
        facts["Estimator"] += ", with block fixed effects"
    facts["Average"] = f"over {design.average}"
    facts["Variance"] = _variance_name(plan, design)
    return facts


def _variance_name(plan: Plan, design: Blocked) -> str:
    variance = VARIANCES[design.variance]
    name = design.variance
    if design.cluster is not None and variance.name_with_clusters:
        name = variance.name_with_clusters
    if not variance.small_sample and small_sample_subgroups(plan, variance).any():
        name = f"small_sample, in place of {name}, for small blocks with covariates"
    if design.sizes == "expected":
        name += ", expected sizes"
    if design.subgroup_correction:
        name += ", subgroup correction"
    return name
