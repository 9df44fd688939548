"""The options of a trial on a sample of clusters, and which of them go together."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from clusterfx.designs.cre_pps.estimators import ESTIMATORS
from clusterfx.errors import ClusterfxError, check_choice, check_number, check_text, refuse_unused


@dataclass(frozen=True, kw_only=True)
class CrePPS:
    """A trial that sampled clusters, randomized them, and then sampled people in each.

    Parameters
    ----------
    size : str, optional
        The column with each cluster's population.
    frame : DataFrame or path, optional
        All clusters, sampled or not, with the same names for the cluster, `size` and `strata`.
    population : float or mapping, optional
        In place of `frame`, the number of people in all clusters; a mapping gives it by stratum.
    strata : str, optional
        The column of strata, within which clusters were sampled and randomized.
    unit_strata, unit_strata_size : str, optional
        The columns of strata of people within a cluster, and of their populations.
    inclusion : str, optional
        A column of the clusters' actual inclusion probabilities, as `sample_pps` gives.
    sampling : {"pps", "srs"}
        Whether clusters were drawn in proportion to size, or as a simple random sample.
    estimator : {"ht", "dim", "hajek", "des_raj"}
        All but ``"ht"`` are for ``sampling="srs"``.
    theta : float, optional
        Des Raj's slope of a cluster's total on its size. By default it is estimated.
    variance : {"neyman", "syg"}
        ``"syg"`` is the Sen-Yates-Grundy bound, which needs the sizes and the population.
    joint : {"hajek", "sampford"} or DataFrame
        The joint inclusion probabilities for ``"syg"``: Hajek's approximation, the exact ones
        of Sampford's design, or a table labelled by cluster, as `joint_inclusion` gives.
    uptake : str, optional
        The 0/1 column of who took the treatment that was offered, or the dose that they took.
        It adds complier effects, which for a dose are per unit.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.pps_trial(seed=1).data
    >>> design = cfx.CrePPS(size="population", inclusion="inclusion")
    >>> cfx.fit("income ~ treat | village", data, design).params.index.tolist()
    ['ate']
    """

    size: str | None = None
    frame: object = None
    population: float | Mapping[Any, float] | None = None
    strata: str | None = None
    unit_strata: str | None = None
    unit_strata_size: str | None = None
    inclusion: str | None = None
    sampling: str = "pps"
    estimator: str = "ht"
    theta: float | None = None
    variance: str = "neyman"
    joint: str | pd.DataFrame = "hajek"
    uptake: str | None = None

    def __post_init__(self) -> None:
        check_text("uptake", self.uptake)
        for name in ("size", "strata", "unit_strata", "unit_strata_size", "inclusion"):
            check_text(name, getattr(self, name))
        check_choice("sampling", self.sampling, ("pps", "srs"))
        check_choice("estimator", self.estimator, tuple(ESTIMATORS))
        estimator = ESTIMATORS[self.estimator]
        check_choice("variance", self.variance, ("neyman", "syg"))
        if not isinstance(self.joint, pd.DataFrame):
            check_choice("joint", self.joint, ("hajek", "sampford"))
        if self.theta is not None:
            check_number("theta", self.theta)
            refuse_unused('without estimator="des_raj"', theta=not estimator.takes_theta)
        if self.variance != "syg":
            given = not isinstance(self.joint, str) or self.joint != "hajek"
            refuse_unused('without variance="syg"', joint=given)
        if self.sampling == "srs":
            refuse_unused("as 'syg' with sampling=\"srs\"", variance=self.variance == "syg")
        elif not estimator.for_pps:
            raise ClusterfxError(
                f"estimator={self.estimator!r} is for a simple random sample of clusters. Add "
                'sampling="srs" if this is one; for a PPS sample, "ht" is unbiased.'
            )
        if (self.unit_strata is None) != (self.unit_strata_size is None):
            raise ClusterfxError("unit_strata and unit_strata_size go together. Give both columns.")
        if self.frame is not None:
            refuse_unused("with a frame, which gives it", population=self.population is not None)
            if self.size is None:
                raise ClusterfxError('frame needs size="...", its column of cluster populations.')
        if self.uptake is not None:
            refuse_unused(
                "with uptake, as it is in the outcome's units", theta=self.theta is not None
            )
