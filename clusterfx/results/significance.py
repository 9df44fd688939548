"""The methods with which a fit's effects are tested."""

import pandas as pd
from numpy.typing import ArrayLike

from clusterfx.notes import Reporting
from clusterfx.results.tables import Tables


class HypothesisTests:
    """Tests of the effects that `summary()` shows."""

    _tables: Tables
    _level: float

    def test_subgroups(self) -> pd.DataFrame:
        """For each effect, the F-test that it is the same in all subgroups.

        Returns
        -------
        DataFrame
            ``effect, alpha, reference, statistic, df_num, df_denom, p_value``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6], by="sex")
        >>> fit.test_subgroups()["df_num"].unique().tolist()
        [1]
        """
        from clusterfx.results.testing import subgroup_tests

        with Reporting() as notes:
            return subgroup_tests(self._tables, self._level, notes)

    def t_test(self, hypothesis: ArrayLike) -> pd.DataFrame:
        """Test linear hypotheses about the effects, one at a time.

        Parameters
        ----------
        hypothesis : str, list of str or array
            Equations in the names of `params`, such as ``"direct(0.3) = direct(0.6)"``; with no
            ``=``, the other side is 0. Or a matrix with a column for each of `params`, alone or
            as ``(matrix, values)``.

        Returns
        -------
        DataFrame
            ``hypothesis, estimate, std_error, df, p_value, conf_low, conf_high``. As in
            statsmodels, the estimate and interval are of the effects' combination, with every
            effect moved to the left and every constant to the right.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.t_test("direct(0.4) = direct(0.6)")["p_value"].round(1).tolist()
        [0.5]
        """
        from clusterfx.results.testing import t_tests

        with Reporting() as notes:
            return t_tests(self._tables, hypothesis, self._level, notes)

    def wald_test(self, hypotheses: ArrayLike | None = None) -> pd.DataFrame:
        """Test linear hypotheses about the effects, all at once.

        Parameters
        ----------
        hypotheses : str, list of str or array, optional
            As for `t_test`. Those that follow from the others are not counted. By default, that
            every effect in the whole sample is 0.

        Returns
        -------
        DataFrame
            One row: ``statistic, df_num, df_denom, p_value``, for an F-test.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.wald_test()["df_num"].tolist()
        [3]
        """
        from clusterfx.results.testing import joint_test

        with Reporting() as notes:
            return joint_test(self._tables, hypotheses, self._level, notes)
