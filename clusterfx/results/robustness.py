"""The methods that show how much rests on what can't be checked."""

from collections.abc import Hashable, Sequence

import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.notes import Notes, Reporting
from clusterfx.results.attributes import StatsmodelsAttributes
from clusterfx.results.attrition import attrition_table
from clusterfx.results.sensitivity import chosen_rows, sensitivity_table, with_keenness


class Robustness(StatsmodelsAttributes):
    """What if those who left differ, and what if keen clusters do?"""

    def attrition(
        self,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        *,
        level: float | None = None,
    ) -> pd.DataFrame:
        """A trial's response by arm, and Lee's bounds on its effects.

        The bounds are on the effect for people who would have an outcome in either arm. They hold
        however those who left differ, if treatment moves response one way only (Lee 2009). They
        use no covariates, and don't exist for ``overall`` or for compliers.

        Parameters
        ----------
        alpha, reference, level
            As for `effects`.

        Returns
        -------
        DataFrame
            The key columns of `effects`, and then these. ``response`` and ``response_reference``
            are the shares with an outcome in the effect's first and second mean, and
            ``response_p_value`` tests that they are equal. ``trimmed`` is the share cut from the
            arm that responds more. ``lower`` and ``upper`` are the bounds, and ``conf_low`` and
            ``conf_high`` are Imbens and Manski's interval for the effect.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> data = {"t": [0, 1] * 4, "y": [1, 2, 3, 4, None, 6, None, 8]}
        >>> table = cfx.fit("y ~ t", data, "blocked").attrition()
        >>> table[["trimmed", "lower", "upper"]].round(9).values.tolist()
        [[0.5, 1.0, 5.0]]
        """
        tables = self._tables
        level = self._level_or_default(level)
        with Reporting() as notes:
            means, rows = tables.means_and_rows(tables.alphas(alpha, Notes()), reference, Notes())
            return attrition_table(tables.analysis, means, rows, level, notes)

    def sensitivity(
        self,
        alpha: ArrayLike | None = None,
        reference: Hashable = None,
        *,
        effect: str | Sequence[str] | None = None,
        level: float | None = None,
    ) -> pd.DataFrame:
        """How strong a hidden tie must be to explain an observational study's effects away.

        Clusters differ in their keenness for the treatment, which is the propensity model's random
        intercept. Every estimate supposes that keenness has no tie to the outcome. Here a tie's
        strength is what one standard deviation of keenness adds to the outcome.

        Parameters
        ----------
        alpha, reference, effect, level
            As for `effects`.

        Returns
        -------
        DataFrame
            The key columns of `effects`, ``estimate``, and then these. ``bias_per_unit`` is the
            bias from a tie of 1. ``to_zero`` is the tie that explains the estimate away, and
            ``to_insignificance`` the weakest whose interval holds 0. For scale, ``covariate`` is
            the one whose cluster means move the outcome most, by ``covariate_strength`` for one
            standard deviation. It prints these as sentences, which are in ``attrs["remarks"]``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6], weighting="count")
        >>> tie = fit.sensitivity(effect="indirect")["to_zero"].item()
        >>> abs(fit.effects(0.6, effect="indirect", hidden=tie)["estimate"].item()) < 1e-9
        True
        """
        tables = self._tables
        with_keenness(tables.analysis)
        level = self._level_or_default(level)
        with Reporting() as notes:
            means, rows = tables.means_and_rows(tables.alphas(alpha, notes), reference, notes)
            return sensitivity_table(
                tables.analysis, means, chosen_rows(rows, effect), level, notes
            )
