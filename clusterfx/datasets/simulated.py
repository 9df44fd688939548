"""A simulated study, and the table of its true effects."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from clusterfx import api
from clusterfx.designs.blocked import Blocked
from clusterfx.designs.cre_pps import CrePPS
from clusterfx.designs.observational import Observational
from clusterfx.designs.two_stage import TwoStage
from clusterfx.numerics.arrays import BoolArray, FloatArray
from clusterfx.protocol import SPILLOVER_EFFECTS
from clusterfx.results.effects import EFFECTS
from clusterfx.results.keys import KEYS
from clusterfx.results.outcomes import Outcomes
from clusterfx.results.results import Results


@dataclass(frozen=True)
class Simulated:
    """Data, with the analysis that suits them and what it should find.

    Attributes
    ----------
    data : DataFrame
    truth : DataFrame
        ``effect, subgroup, alpha, reference, truth``: the true differences, keyed like
        ``effects()``. Subgroups are those of the column `by`. With several outcomes, a first column
        says which.
    formula : str
    design : Observational, TwoStage, Blocked or CrePPS
    by : str
    control : optional
        The control's label, if the arms have labels.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> study = cfx.datasets.vaccine_study(seed=1)
    >>> both = study.fit().effects().merge(study.truth)
    >>> bool(((both["estimate"] - both["truth"]).abs() <= 4 * both["std_error"]).all())
    True
    """

    data: pd.DataFrame
    truth: pd.DataFrame
    formula: str
    design: Observational | TwoStage | Blocked | CrePPS
    by: str
    control: Hashable = None

    def fit(
        self, *, by: str | list[str] | None = None, level: float = 0.95, **options: Any
    ) -> Results | Outcomes:
        """Analyse the data with `formula` and `design`, whose fields `options` replace.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> list(cfx.datasets.vaccine_study(seed=1).fit(estimator="ipw").models)
        ['propensity']
        """
        design = replace(self.design, **options)
        return api.fit(self.formula, self.data, design, by=by, level=level, control=self.control)

    def __repr__(self) -> str:
        return f"<Simulated: {self.formula}, {len(self.data):,} rows; see data and truth>"


def spillover_truth(
    alphas: Sequence[float], means: Mapping[str | None, FloatArray]
) -> pd.DataFrame:
    """Every effect, from each subgroup's means (untreated, treated, everyone; coverages)."""
    records = []
    for subgroup, mean in means.items():
        for name in SPILLOVER_EFFECTS:
            effect = EFFECTS[name]
            for i, alpha in enumerate(alphas):
                references = enumerate(alphas) if effect.across else [(i, np.nan)]
                for j, reference in references:
                    truth = mean[effect.first][i] - mean[effect.second][j]
                    records.append((name, subgroup, alpha, reference, truth))
    return _table(records).dropna(subset="truth").reset_index(drop=True)


def average_truth(effects: Mapping[str | None, float]) -> pd.DataFrame:
    """The average effect in each subgroup, None being everyone."""
    records = [("ate", subgroup, np.nan, np.nan, truth) for subgroup, truth in effects.items()]
    return _table([*records, ("ate_poststratified", None, np.nan, np.nan, effects[None])])


def truth_by_income(effect: FloatArray, low: BoolArray) -> pd.DataFrame:
    """From each person's effect, and whether their income is low."""
    return average_truth(
        {None: effect.mean(), "high": effect[~low].mean(), "low": effect[low].mean()}
    )


def _table(records: Sequence[tuple[str, str | None, float, float, float]]) -> pd.DataFrame:
    table = pd.DataFrame(records, columns=[*KEYS, "truth"]).astype({"subgroup": object})
    return table.assign(subgroup=table["subgroup"].where(table["subgroup"].notna(), np.nan))
