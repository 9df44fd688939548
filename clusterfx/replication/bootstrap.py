"""The cluster bootstrap."""

import functools
import warnings

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, Seed
from clusterfx.inference.contrasts import MeanPairs
from clusterfx.inference.scales import Link
from clusterfx.notes import Reporting
from clusterfx.numerics.arrays import FloatArray
from clusterfx.protocol import Coverages, Resamplable, Resampler, lacks
from clusterfx.replication import replicates
from clusterfx.replication.checks import note_undefined
from clusterfx.results.keys import KEYS
from clusterfx.results.outcomes import Outcomes
from clusterfx.results.results import Results
from clusterfx.results.scales import Scale


def bootstrap(
    fit: Results,
    *,
    reps: int = 999,
    seed: Seed = None,
    n_jobs: int = 1,
    scale: str = "difference",
    per: float = 1,
    level: float | None = None,
) -> pd.DataFrame:
    """Percentile intervals for an observational study, from resampling whole clusters.

    Every working model is refitted in each replicate. Data-dependent terms, such as a spline's
    knots, keep the form that they had in the fit, and so do a risk's pseudo-values.

    Parameters
    ----------
    fit : Results
    reps : int
    seed : int or numpy.random.Generator, optional
    n_jobs : int
        How many processes to use; -1 for all. It changes no number.
    scale, level, per
        As for `Results.effects`.

    Returns
    -------
    DataFrame
        The effects that the summary shows: ``effect, subgroup, alpha, reference, estimate,
        std_error, conf_low, conf_high, reps, failed``. The estimate is the fit's own.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> fit = cfx.datasets.vaccine_study(seed=1).fit(estimator="ipw")
    >>> cfx.bootstrap(fit, reps=39, seed=1)["failed"].max()
    np.int64(0)
    """
    if isinstance(fit, Outcomes):
        raise ClusterfxError(
            f"bootstrap takes one outcome at a time, as in bootstrap(fit[{next(iter(fit))!r}])."
        )
    if not isinstance(fit, Results):
        raise ClusterfxError(f"bootstrap takes the result of fit(), not a {type(fit).__name__}.")
    tables = fit._tables
    level = fit._level_or_default(level)
    if not isinstance(tables.analysis, Resamplable):
        raise lacks(tables.analysis, "Bootstrap intervals", "observational studies")
    tables.require_effects("resample")
    resample = tables.analysis.resampler()
    chosen = Scale(scale, per)
    work = functools.partial(_replicate, resample, tables.grid, tables.shown.pairs, chosen.link)
    with Reporting() as notes:
        table = fit._shown(chosen).reset_index(drop=True)[[*KEYS, "estimate"]]
        draws = np.array(replicates.run(work, reps, seed, n_jobs, "Resampling", notes))
        used = np.isfinite(draws).sum(axis=0)
        note_undefined(tables.shown, len(draws) - used, notes)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # for a row that has no replicate at all
        error = np.nanstd(draws, axis=0, ddof=1)
        tails = [(1 - level) / 2, (1 + level) / 2]
        low, high = chosen.link.to_interval(*np.nanquantile(draws, tails, 0, method="weibull"))
    return table.assign(
        std_error=error, conf_low=low, conf_high=high, reps=used, failed=int(reps) - used
    )


def _replicate(
    resample: Resampler, grid: Coverages, pairs: MeanPairs, link: Link, rng: np.random.Generator
) -> FloatArray:
    """The effects in one resample, as logs on a ratio scale."""
    means, _ = link.linked(resample(grid, rng).ravel())
    return means[pairs.first] - means[pairs.second]
