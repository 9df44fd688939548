"""The cluster bootstrap."""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError
from clusterfx.notes import Kind, Note, warn
from clusterfx.numerics.arrays import FloatArray
from clusterfx.replication import replicates
from clusterfx.results.results import Results
from clusterfx.results.rows import KEYS, Rows
from clusterfx.results.scales import Scale


def bootstrap(
    fit: Results,
    *,
    reps: int = 999,
    seed: Any = None,
    n_jobs: int = 1,
    scale: str = "difference",
    per: float = 1,
    level: float | None = None,
) -> pd.DataFrame:
    """Percentile intervals for an observational study, from resampling whole clusters.

    Every working model is refitted in each replicate. Data-dependent terms, such as a spline's
    knots, keep the form that they had in the fit.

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
    if not isinstance(fit, Results):
        raise ClusterfxError(f"bootstrap takes the result of fit(), not a {type(fit).__name__}.")
    tables, level = fit._tables, fit._at(level)
    resample = tables.analysis.resampler()
    on = Scale(scale, per)
    table = fit._shown(on).reset_index(drop=True)[[*KEYS, "estimate"]]
    work = functools.partial(_replicate, resample, tables.grid, tables.shown, on)
    draws = np.array(replicates.run(work, reps, seed, n_jobs, "Resampling"))
    used = np.isfinite(draws).sum(axis=0)
    if (used < len(draws)).any():
        warn(
            [
                Note(
                    Kind.SUPPORT,
                    f"Some effects are undefined in up to {len(draws) - used.min()} replicates.",
                )
            ]
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # for a row that has no replicate at all
        error = np.nanstd(draws, axis=0, ddof=1)
        low, high = np.nanquantile(
            draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull"
        )
    _, low, high = on.unlinked(low, low, high)
    return table.assign(
        std_error=error, conf_low=low, conf_high=high, reps=used, failed=int(reps) - used
    )


def _replicate(
    resample: Callable[[tuple[Any, ...], np.random.Generator], FloatArray],
    grid: tuple[Any, ...],
    rows: Rows,
    scale: Scale,
    rng: np.random.Generator,
) -> FloatArray:
    means, _ = scale.linked(resample(grid, rng).ravel())
    return means[rows.first] - means[rows.second]
