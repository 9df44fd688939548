"""What `interference` returns."""

from dataclasses import dataclass, fields
from typing import Any

import pandas as pd

from clusterfx.numerics.arrays import FloatArray
from clusterfx.results.models import WorkingModel

COLUMNS = ["alpha1", "trt1", "alpha2", "trt2", "estimate", "std.error", "conf.low", "conf.high"]


@dataclass(frozen=True, repr=False, eq=False)
class Interference:
    """The results, each reachable as an attribute or as ``fit["name"]``.

    Attributes
    ----------
    estimates : DataFrame
        Every outcome and contrast. A contrast is its first side minus its second.
    weights : DataFrame
        Groups by allocations.
    weightd : array
        The weights' gradients: (groups, parameters, allocations).
    scores : DataFrame
        Groups by parameters.
    point_estimates, Upart : dict
        ``"outcomes"`` and ``"marginal_outcomes"``, each with ``"groups"`` and ``"overall"``.
        Axes run over groups, parameters (``Upart``, the gradients), allocations and treatments.
    models : dict
        ``"propensity_model"``, unless the parameters were given.
    summary : dict
        The formula, counts and names.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.vaccine_study(seed=1).data
    >>> formula = "infected | vaccinated ~ age + (1|village) | village"
    >>> cfx.inferference.interference(formula, [0.4, 0.6], data)["weights"].shape
    (300, 2)
    """

    estimates: pd.DataFrame
    weights: pd.DataFrame
    weightd: FloatArray
    scores: pd.DataFrame
    point_estimates: dict[str, dict[str, FloatArray]]
    Upart: dict[str, dict[str, FloatArray]]
    models: dict[str, WorkingModel]
    summary: dict[str, Any]

    def keys(self) -> list[str]:
        """The names of the results, as R's ``names(fit)``."""
        return [field.name for field in fields(self)]

    def __contains__(self, name: str) -> bool:
        return name in vars(self)

    def __getitem__(self, name: str) -> Any:
        return vars(self)[name]

    def __repr__(self) -> str:
        summary = self.summary
        allocations = ", ".join(map(str, summary["allocations"]))
        lines = [
            f"Formula: {' '.join(summary['formula'].split())}",
            f"{summary['ngroups']:,} groups; allocations {allocations}",
            f"Variance: {summary['variance_estimation']}; level: {summary['conf_level']:g}",
            "Each effect is the outcome at (alpha1, trt1) minus that at (alpha2, trt2).",
        ]
        for effect in ("direct", "indirect", "total", "overall"):
            lines += ["", f"{effect.capitalize()} Effects", self._effect_text(effect)]
        return "\n".join(lines)

    def _effect_text(self, effect: str) -> str:
        """Only the rows that start from the untreated and from the lower allocation."""
        table = self.estimates
        if effect in ("indirect", "overall"):
            ascending = table["alpha1"] < table["alpha2"]
        else:
            ascending = table["alpha1"] <= table["alpha2"]
        rows = table.loc[(table["effect"] == effect) & (table["trt1"] != 1) & ascending, COLUMNS]
        if rows.empty:
            return "(none)"
        return rows.to_string(index=False, na_rep="NA", float_format="{:.4g}".format)
