"""The options of a blocked or clustered trial."""

from dataclasses import dataclass

from clusterfx.blocks.variances import VARIANCES
from clusterfx.errors import check_choice, check_flag, check_share, check_text, refuse_unused


@dataclass(frozen=True, kw_only=True)
class Blocked:
    """A trial that randomized people or whole clusters, within the formula's blocks if any.

    Parameters
    ----------
    cluster : str, optional
        The column of randomized clusters; ``"a:b"`` combines columns.
    weights : str, optional
        A column of weights, as for nonresponse. Rows with weight 0 are left out.
    average : {"individuals", "clusters"}
        Whether each person or each cluster counts equally.
    pooling : {"size", "fixed_effects"}
        Whether blocks are weighted by their size or by their precision.
    adjust : {"pooled", "interacted"}
        One slope for each covariate, or one for each subgroup and arm.
    variance : {"design", "small_sample", "hc1", "hc2"}
        ``"small_sample"`` corrects for leverage, and has Satterthwaite's degrees of freedom. It
        suits few or unequal units, pairs and many covariates. The robust variances are CR1 and
        CR2 when there are clusters.
    sizes : {"actual", "expected"}
        Whether the design variance divides by the arms' actual or expected sizes.
    probability : float, optional
        A Bernoulli trial's known rate, for ``sizes="expected"``.
    subgroup_correction : bool
        Whether a subgroup's mean costs its share of a degree of freedom, not a whole one.
    uptake : str, optional
        The 0/1 column of who took the treatment that was offered, or the dose that they took.
        It adds complier effects, which for a dose are per unit.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.blocked_trial(seed=1).data
    >>> design = cfx.Blocked(cluster="school")
    >>> cfx.fit("score ~ treat | district + pretest", data, design).params.index.tolist()
    ['ate']
    """

    cluster: str | None = None
    weights: str | None = None
    average: str = "individuals"
    pooling: str = "size"
    adjust: str = "pooled"
    variance: str = "design"
    sizes: str = "actual"
    probability: float | None = None
    subgroup_correction: bool = False
    uptake: str | None = None

    def __post_init__(self) -> None:
        check_text("uptake", self.uptake)
        check_text("cluster", self.cluster)
        check_text("weights", self.weights)
        check_choice("average", self.average, ("individuals", "clusters"))
        check_choice("pooling", self.pooling, ("size", "fixed_effects"))
        check_choice("adjust", self.adjust, ("pooled", "interacted"))
        check_choice("variance", self.variance, tuple(VARIANCES))
        check_choice("sizes", self.sizes, ("actual", "expected"))
        check_flag("subgroup_correction", self.subgroup_correction)
        if self.probability is not None:
            check_share("probability", self.probability, zero=False, one=False)
            refuse_unused('without sizes="expected"', probability=self.sizes == "actual")
        if self.cluster is None:
            refuse_unused("as 'clusters' without cluster=", average=self.average == "clusters")
        if not VARIANCES[self.variance].design_based or self.pooling != "size":
            refuse_unused(
                'except to variance="design" with pooling="size"',
                sizes=self.sizes == "expected",
                subgroup_correction=self.subgroup_correction,
            )
