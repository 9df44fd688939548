"""`icc`: what a pilot says of the clustering, in the terms that `power` takes."""

import numpy as np
import pandas as pd

from clusterfx.errors import ClusterfxError, check_level, counted
from clusterfx.inputs.formula.expressions import caller_names
from clusterfx.inputs.opening import open_table
from clusterfx.inputs.pilot import Pilot, read_pilot
from clusterfx.notes import Kind, Notes, Reporting
from clusterfx.numerics.arrays import FloatArray
from clusterfx.numerics.variance_components import VarianceComponents
from clusterfx.results.display.frame import tidy

_FEW_CLUSTERS = 10
_NEGLIGIBLE = 0.05  # of a variance
_RARE = 0.2  # a 0/1 outcome's share of its rarer value


def icc(formula: str, data: object, *, level: float = 0.95) -> pd.DataFrame:
    """Estimate the intracluster correlation, and the other figures that `power` needs.

    It is the share of an outcome's variance that lies between clusters. By the analysis of
    variance, that is (MSB - MSW) / (MSB + (n₀ - 1) MSW). Its interval comes from F.

    Parameters
    ----------
    formula : str
        ``"outcome ~ 1 | cluster"``. Terms may stand in place of the 1, or after the cluster. As in
        `fit`, the first is the treatment, if it has two values, and every figure is adjusted for
        it. What the others explain is given apart, as `power` takes it.
    data : DataFrame, dict or path
    level : float
        The confidence level.

    Returns
    -------
    DataFrame
        One row: ``icc, conf_low, conf_high, var_between, var_within, clusters, size, cv,
        design_effect``. Terms add ``r2_people, r2_clusters``, the shares of the two variances that
        they explain. ``attrs["power"]`` holds the figures as arguments of `power`.

    Examples
    --------
    >>> import clusterfx as cfx
    >>> data = cfx.datasets.blocked_trial(seed=1).data
    >>> pilot = cfx.icc("score ~ treat | school + pretest", data)
    >>> list(pilot.attrs["power"])
    ['icc', 'sd', 'size', 'cv', 'r2_people', 'r2_clusters', 'covariates']
    """
    level = check_level(level)
    with Reporting() as notes:
        table = open_table(data)
        pilot = read_pilot(formula, table, caller_names())
        notes.extend(table.notes)
        found = _components(pilot, pilot.treatment)
        _note_doubts(pilot, found, notes)
        figures = _figures(pilot, found, level)
        for_power = _for_power(pilot, figures, found)
        remarks = []
        if pilot.treatment_name is not None:
            remarks.append(f"Every figure is adjusted for the treatment, {pilot.treatment_name}.")
        if pilot.terms is not None:
            adjusted = _components(pilot, pilot.terms)
            explained = _explained(found, adjusted)
            _note_outside_0_and_1(
                explained,
                notes,
                is_beyond_chance=adjusted.between > found.between_at(figures["conf_high"]),
            )
            explained = {name: float(np.clip(share, 0, 1)) for name, share in explained.items()}
            figures |= explained
            if covariates := adjusted.rank - found.rank:
                for_power = _for_power(pilot, figures, adjusted)
                for_power |= explained | {"covariates": covariates}
                remarks.append(
                    f"In what the covariates leave, the correlation is {adjusted.icc:.3g}. Don't "
                    "give that to power(), which takes the two r2 off by itself."
                )

        if pilot.controls is not None:
            remarks.append(f"The risk below is that of {pilot.controls.who}.")
        result = tidy({name: [value] for name, value in figures.items()})
        arguments = ", ".join(f"{name}={value:.4g}" for name, value in for_power.items())
        remarks += [*notes.texts, f"For cfx.power: {arguments}."]
        result.attrs = {"remarks": remarks, "power": for_power}
        return result


def _figures(pilot: Pilot, found: VarianceComponents, level: float) -> dict[str, float]:
    sizes = np.bincount(pilot.clusters.codes)
    cv = sizes.std(ddof=1) / sizes.mean()
    low, high = found.icc_interval(level)
    return {
        "icc": found.icc,
        "conf_low": low,
        "conf_high": high,
        "var_between": found.between,
        "var_within": found.within,
        "clusters": len(sizes),
        "size": sizes.mean(),
        "cv": cv,
        "design_effect": 1 + ((1 + cv**2) * sizes.mean() - 1) * found.icc,
    }


def _for_power(
    pilot: Pilot, figures: dict[str, float], adjusted: VarianceComponents
) -> dict[str, float]:
    """An r2 can't be negative, so a variance that the terms raise is given as they leave it.

    A negative correlation gives way to its upper limit.
    """
    between = max(figures["var_between"], adjusted.between)
    total = between + max(figures["var_within"], adjusted.within)
    arguments = {"icc": between / total}
    if figures["icc"] < 0:
        arguments["icc"] = max(arguments["icc"], figures["conf_high"], 0)
    if pilot.controls is not None:
        arguments["risk"] = pilot.controls.risk
    else:
        arguments["sd"] = np.sqrt(total)
    arguments |= {"size": figures["size"], "cv": figures["cv"]}
    return {name: float(value) for name, value in arguments.items()}


def _components(pilot: Pilot, columns: FloatArray) -> VarianceComponents:
    clusters = pilot.clusters
    if len(clusters) < 2 or len(clusters) == len(pilot.outcome):
        raise ClusterfxError(
            f"{clusters.name!r} makes {counted(len(clusters), 'cluster')} of "
            f"{counted(len(pilot.outcome), 'person', 'people')}. An intracluster correlation needs "
            "several clusters, and several people in some of them."
        )
    found = VarianceComponents.of(pilot.outcome, clusters.codes, columns)
    if found is None:
        raise ClusterfxError(
            f"The terms leave nothing to tell the clusters of {clusters.name!r}, or their people, "
            "apart. Use fewer terms, and none that names the cluster."
        )
    if np.ptp(pilot.outcome) == 0 or found.total <= 1e-20 * pilot.outcome.var():
        raise ClusterfxError(
            f"The outcome {pilot.name!r} is constant, or is fitted exactly by the terms, so it has "
            "no variance to share out."
        )
    return found


def _explained(before: VarianceComponents, after: VarianceComponents) -> dict[str, float]:
    return {
        "r2_people": 1 - after.within / before.within if before.within > 0 else 0.0,
        "r2_clusters": 1 - after.between / before.between if before.between > 0 else 0.0,
    }


def _note_outside_0_and_1(
    explained: dict[str, float], notes: Notes, *, is_beyond_chance: bool
) -> None:
    for name, share in explained.items():
        if share > 1:
            notes.add(
                Kind.SUPPORT,
                f"{name} is given as 1: the terms seem to explain all that variance, which is "
                "likely chance. Plan with a lower value.",
                urgent=True,
            )
        elif share < -_NEGLIGIBLE:
            notes.add(
                Kind.SUPPORT,
                f"{name} is given as 0, but the terms raise that variance by {-share:.0%}. So plan "
                'with attrs["power"], which allows for that, and not with the table. It may be '
                "chance, or a term's slope may differ within clusters and between them.",
                urgent=is_beyond_chance,
            )


def _note_doubts(pilot: Pilot, found: VarianceComponents, notes: Notes) -> None:
    if found.icc < 0:
        notes.add(
            Kind.SUPPORT,
            "The estimate is negative: the clusters' means differ less than chance would make "
            "them. That is common in a small pilot. Plan with conf_high, or else 0.",
            urgent=True,
        )
    elif len(pilot.clusters) < _FEW_CLUSTERS:
        notes.add(
            Kind.SUPPORT,
            f"So few clusters, {len(pilot.clusters)}, say little of the correlation. See what the "
            "plan needs at conf_high too.",
        )
    share = pilot.outcome.mean()
    if pilot.controls is not None and min(share, 1 - share) < _RARE:
        notes.add(
            Kind.INTERVAL,
            "The interval is for a normal outcome. For a 0/1 outcome as rare as this, it can be "
            "too narrow.",
            urgent=True,
        )
