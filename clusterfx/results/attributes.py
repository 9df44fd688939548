"""The attributes that a statsmodels user reaches for."""

import numpy as np
import pandas as pd

from clusterfx.errors import check_level, check_share
from clusterfx.inference.contrasts import correlation
from clusterfx.inference.intervals import t_values
from clusterfx.notes import Notes, warn
from clusterfx.results.compliers import with_complier_statistics
from clusterfx.results.keys import row_names
from clusterfx.results.scales import DIFFERENCE, Scale
from clusterfx.results.tables import Tables, require_moderate_covariance


class StatsmodelsAttributes:
    """The effects that `summary()` shows, as series indexed by their names."""

    _tables: Tables
    _level: float
    notes: tuple[str, ...]

    def _level_or_default(self, level: float | None) -> float:
        return self._level if level is None else check_level(level)

    def _shown(self, scale: Scale = DIFFERENCE, level: float | None = None) -> pd.DataFrame:
        """Those effects by name, with a warning of anything that the fit hasn't said."""
        notes = Notes()
        table = self._tables.shown_effects(scale, level or self._level, notes)
        warn(note for note in notes.urgent if note.text not in self.notes)
        return table.set_axis(row_names(table))

    @property
    def params(self) -> pd.Series:
        """The estimates, named as ``direct(0.3)``, ``indirect(0.6, 0.3)`` or ``ate[urban]``.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.params.index[0]
        'direct(0.4)'
        """
        return self._shown()["estimate"].rename(None)

    @property
    def bse(self) -> pd.Series:
        """The standard errors of `params`.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> bool((fit.bse > 0).all())
        True
        """
        return self._shown()["std_error"].rename(None)

    @property
    def tvalues(self) -> pd.Series:
        """`params` over `bse`; for a complier effect, the t that has its p-value.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> bool(fit.tvalues["direct(0.4)"] < -2)
        True
        """
        table = self._shown()
        statistics = t_values(table["estimate"].to_numpy(), table["std_error"].to_numpy())
        return pd.Series(with_complier_statistics(table, statistics), table.index)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for no effect.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> bool(fit.pvalues["direct(0.4)"] < 0.05)
        True
        """
        return self._shown()["p_value"].rename(None)

    @property
    def formula(self) -> str:
        """The formula, as it was given.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> cfx.datasets.two_stage_trial(seed=1).fit().formula
        'score ~ treat | village'
        """
        return self._tables.analysis.formula_text

    @property
    def nobs(self) -> int:
        """The number of people who enter the estimates.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.nobs > 1000
        True
        """
        return self._tables.analysis.nobs

    def cov_params(self) -> pd.DataFrame:
        """The covariance matrix of `params`, whose diagonal is `bse` squared.

        In a two-stage trial it is the conservative matrix, which is safe for any contrast. There a
        direct effect alone has a sharper variance, so its `bse` can differ.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.cov_params().shape
        (6, 6)
        """
        require_moderate_covariance(len(self._tables.shown))
        error = self.bse
        uncertainty = self._tables.default.uncertainty
        covariance = uncertainty.covariance(self._tables.shown.pairs.contrasts())
        if not uncertainty.sharper:
            covariance = correlation(covariance) * np.outer(error, error)
        unknown = error.isna().to_numpy()
        covariance = np.where(unknown | unknown[:, None], np.nan, covariance)
        return pd.DataFrame(covariance, error.index, error.index)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Confidence limits in columns 0 and 1, as in statsmodels.

        Parameters
        ----------
        alpha : float
            The significance level. Everywhere else in clusterfx, alpha is a coverage.

        Examples
        --------
        >>> import clusterfx as cfx
        >>> fit = cfx.datasets.vaccine_study(seed=1).fit(alpha=[0.4, 0.6])
        >>> fit.conf_int(alpha=0.1).columns.tolist()
        [0, 1]
        """
        level = 1 - check_share("alpha", alpha, zero=False, one=False)
        return pd.DataFrame(
            self._shown(level=level)[["conf_low", "conf_high"]].set_axis([0, 1], axis=1)
        )
