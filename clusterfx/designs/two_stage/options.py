"""The options of a two-stage trial."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from clusterfx.designs.two_stage.estimators import ESTIMATORS
from clusterfx.errors import ClusterfxError, check_choice, check_shares, check_text, refuse_unused


@dataclass(frozen=True, kw_only=True)
class TwoStage:
    """A trial that randomized clusters to a coverage, and then people to treatment.

    Parameters
    ----------
    allocation : str, optional
        The column with each cluster's arm, as coverages or labels. Without it, the arms are
        inferred from the clusters' coverage, if that is plain to see.
    strata : str, optional
        The column of strata within which clusters were randomized to arms; ``"a:b"`` combines
        columns. The variance is then the conservative one, within strata.
    coverages : mapping, optional
        The coverage to show as ``alpha`` for each label.
    reference : optional
        The arm that the others are compared with; by default that with the lowest coverage.
    average : {"clusters", "individuals"}
        Whether each cluster or each person counts equally.
    estimator : {"ht", "hajek", "natural"}
        ``"ht"`` is unbiased for any subgroup. ``"hajek"`` is nearly so, is usually more precise,
        and doesn't move if a constant is added to the outcome. ``"natural"`` is undefined when
        a cluster has members of a subgroup at one treatment only.
    variance : {"design", "conservative"}
        ``"conservative"`` uses only the spread between clusters.
    uptake : str, optional
        The 0/1 column of who took the treatment that was offered, or the dose that they took.
        It adds complier effects, which for a dose are per unit.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.two_stage_trial(seed=1).data
    >>> fit = cfx.fit("score ~ treat | village", data, cfx.TwoStage(allocation="allocation"))
    >>> fit.params.index[0]
    'direct(0.3)'
    """

    allocation: str | None = None
    strata: str | None = None
    coverages: Mapping[Any, float] | None = None
    reference: Hashable = None
    average: str = "clusters"
    estimator: str = "ht"
    variance: str = "design"
    uptake: str | None = None

    def __post_init__(self) -> None:
        check_text("uptake", self.uptake)
        check_text("allocation", self.allocation)
        check_text("strata", self.strata)
        check_choice("average", self.average, ("clusters", "individuals"))
        check_choice("estimator", self.estimator, tuple(ESTIMATORS))
        check_choice("variance", self.variance, ("design", "conservative"))
        if self.average not in ESTIMATORS[self.estimator].averages:
            (only,) = ESTIMATORS[self.estimator].averages
            raise ClusterfxError(
                f'estimator="{self.estimator}" is a mean of {only}. For average="{self.average}", '
                'use estimator="hajek".'
            )
        if self.coverages is not None:
            refuse_unused(
                "without allocation, whose labels it names", coverages=not self.allocation
            )
            if not hasattr(self.coverages, "items"):
                raise ClusterfxError("coverages must map labels to coverages, as in {'low': 0.3}.")
            checked = {
                label: check_shares("coverages", [c])[0] for label, c in self.coverages.items()
            }
            object.__setattr__(self, "coverages", checked)

    def _uses_design_variance(self) -> bool:
        has_one = self.strata is None and ESTIMATORS[self.estimator].has_design_variance
        return self.variance == "design" and has_one
