"""What the user of a sampled trial must hear."""

from clusterfx.blocks.checks import LEAST_COVERAGE
from clusterfx.designs.cre_pps.estimators import ESTIMATORS, ClusterValues
from clusterfx.designs.cre_pps.options import CrePPS
from clusterfx.errors import listing
from clusterfx.inputs.data.labels import LabelArray
from clusterfx.notes import WHOLE_SAMPLE_ROWS, About, Kind, Notes
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.numerics.regression import few_dominate


def note_silent_clusters(labels: LabelArray, notes: Notes) -> None:
    if len(labels):
        notes.add(Kind.DATA, f"Clusters with no outcome are left out: {listing(labels)}.")


def note_unknown_sizes(design: CrePPS, notes: Notes) -> None:
    if design.size is None and design.sampling == "pps":
        notes.add(
            Kind.ASSUMPTION,
            "There is no size=, so clusters count equally. That speaks for the population's people "
            "only if the clusters were drawn in proportion to size. If they had equal chances, "
            'give size= with sampling="srs" and estimator="hajek".',
        )


def note_unreached_people(labels: LabelArray, notes: Notes) -> None:
    if len(labels):
        notes.add(
            Kind.DATA,
            f"Some unit strata have no outcome in {listing(labels)}, so those "
            "clusters' means stand for their other people only.",
            urgent=True,
        )


def note_weak_estimator(
    design: CrePPS, size: FloatArray | None, treated: BoolArray, notes: Notes
) -> None:
    estimator = ESTIMATORS[design.estimator]
    if design.sampling == "srs" and estimator.uses_totals:
        assert size is not None
        if few_dominate(size[~treated]) or few_dominate(size[treated]):
            notes.add(
                Kind.SUPPORT,
                "A handful of large clusters dominate this simple random sample's totals, and "
                "larger ones may have been missed. Its intervals are likely too narrow.",
                urgent=True,
                about=WHOLE_SAMPLE_ROWS,
            )
    if estimator.weights_by_sample:
        notes.add(
            Kind.ASSUMPTION,
            f"{design.estimator} weights clusters by the people sampled, not by their population. "
            "Unless those are proportional, it is biased when effects vary with size, and can't "
            "be trusted.",
            urgent=True,
            about=WHOLE_SAMPLE_ROWS,
        )


def note_unequal_clusters(coverage: float, notes: Notes) -> None:
    """`coverage` is what Welch's interval can be expected to have, with these weights."""
    if coverage < LEAST_COVERAGE:
        notes.add(
            Kind.INTERVAL,
            "A few clusters carry much of the weight, so the interval of the average effect is "
            f"likely too narrow: a 95% one holds the true effect in as few as {coverage:.0%} of "
            "such studies.",
            urgent=True,
            about=WHOLE_SAMPLE_ROWS,
        )


def note_ratios_of_totals(labels: LabelArray, notes: Notes) -> None:
    if len(labels):
        notes.add(
            Kind.SUPPORT,
            f"Some stratum has members of {listing(labels)} in one arm only. So that it stays in, "
            "those subgroups' means are ratios of two totals over all the strata.",
            about=About(subgroups=tuple(labels)),
        )


def note_small_sample(labels: LabelArray, notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        f"For {listing(labels)}, the clusters are too few or too unequal for the design-based "
        "variance, so the small-sample one is used.",
        about=About(subgroups=tuple(labels)),
    )


def note_estimated_theta(clusters: ClusterValues, notes: Notes) -> None:
    if (theta := clusters.estimated_theta) is not None:
        notes.add(
            Kind.ASSUMPTION,
            f"Des Raj's theta was estimated, at {theta:.4g}, which brings a small bias.",
            about=WHOLE_SAMPLE_ROWS,
        )


def note_zero_joint_probabilities(notes: Notes) -> None:
    notes.add(
        Kind.INTERVAL,
        "The table joint= has zeros. If some clusters of a stratum can never be sampled "
        'together, variance="syg" may be too small; "neyman" needs no such table.',
        about=WHOLE_SAMPLE_ROWS,
        remedy={"variance": "neyman", "joint": "hajek"},
    )


def note_negative_syg(notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        'The "syg" variance came out negative, so "neyman" is used.',
        urgent=True,
        about=WHOLE_SAMPLE_ROWS,
    )


def note_no_syg_for_a_mean(notes: Notes) -> None:
    notes.add(
        Kind.SUPPORT,
        'The "syg" variance of an arm\'s mean is negative, or needs two people in every '
        'cluster, so that mean has the "neyman" variance.',
        about=WHOLE_SAMPLE_ROWS,
    )


def note_subgroup_method(labels: LabelArray, notes: Notes) -> None:
    if len(labels):
        notes.add(
            Kind.ASSUMPTION,
            "Subgroup effects are differences of weighted means of people, whatever the estimator "
            "and variance of the overall effect.",
            about=About(subgroups=tuple(labels)),
        )
