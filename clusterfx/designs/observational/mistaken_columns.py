"""Covariates that are something else: the real cluster, or the neighbours' treatment.

Either can make the propensity model fail, so these checks come first, and join any error.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from clusterfx.designs.observational.sample import Sample
from clusterfx.inputs.call import as_atom
from clusterfx.inputs.data.columns import as_floats
from clusterfx.inputs.data.labels import LabelArray, Labels, to_labels
from clusterfx.inputs.study import Study
from clusterfx.notes import Kind
from clusterfx.numerics.arrays import FloatArray, IntArray, divide, how_many, totals
from clusterfx.numerics.regression import Cells, residuals

CLUSTERED = 0.01  # a p-value, by the group or by a covariate
FEWEST_LEVELS = 10  # of a covariate that could be the cluster

_SCREENED = 200  # people
_LEAST_CORRELATION = 0.98
_ROUNDING = 0.004  # the typical error that two decimals leave in a share, and a little more


def note_covariate_in_groups_place(study: Study, sample: Sample) -> None:
    """The treatment doesn't cluster by the group, and does by a covariate's levels.

    Keenness shows only faintly in a few dozen clusters. So where the treatment's clustering has
    p < 0.05, the outcome's counts as evidence too, by Fisher's method, unless it goes by the group.
    """
    request = study.request
    if request.call.options.get("probability") is not None:  # which leaves nothing to cluster by
        return
    if how_many(np.diff(study.group.codes)) < len(study.group):
        return  # the rows come group by group, as they do for real clusters
    treated = sample.treated_count
    if _clustering(sample.clusters.sizes, treated, treated.sum(), sample.labels) < CLUSTERED:
        return
    for levels in _categories(study):
        p_value = _clustering_of(_unexplained_treatment(study, levels.name), levels)
        if CLUSTERED <= p_value < 0.05 and _clustering_of(study.outcome, study.group) > CLUSTERED:
            product = max(p_value * _clustering_of(study.outcome, levels), 1e-300)
            p_value = float(special.chdtrc(4, -2 * np.log(product)))
        if p_value >= CLUSTERED:
            continue
        call = request.call.with_covariates(request.covariates.text_without([levels.name]))
        for model in ("propensity", "outcome"):
            if isinstance(given := call.options.get(model), str):
                terms = request.terms(given, exposures=model == "outcome")
                call = call.setting(**{model: terms.text_without([levels.name]) or "1"})
        call = call.adding(":".join(request.formula.group), "propensity", "outcome")
        call = replace(call, formula=replace(call.formula, group=(as_atom(levels.name),)))
        request.table.doubt(
            f"The first term after the bar, {study.group.name!r}, is taken as the cluster. But the "
            f"treatment doesn't cluster by it, and does by the covariate {levels.name!r}. If that "
            f"is the cluster, put it first: {call}.",
            Kind.DESIGN,
        )
        return


def _categories(study: Study) -> Iterator[Labels]:
    """The covariates that have many repeated labels, and vary within the groups.

    One with far fewer levels than the group has, such as an occupation, is a plain confounder.
    """
    table = study.request.table
    fewest = max(FEWEST_LEVELS, len(study.group) / 2)
    for name in study.request.covariates.columns:
        column = table.column(name)
        uses = [atom for atom in study.request.covariates.atoms if name in atom.reads]
        if not all(atom.is_column_or_category for atom in uses):
            continue  # who writes log(age) knows that it is a number
        if column.dtype.kind == "f" and (column.array[:_SCREENED] % 1 > 0).any():
            continue
        if table.gaps([name])[study.rows].any():
            continue
        levels = to_labels(name, table.values(name, study.rows))
        are_repeated = fewest <= len(levels) <= len(levels.codes) / 2
        if are_repeated and not study.group.determines(levels.codes):
            yield levels


def _unexplained_treatment(study: Study, name: str) -> FloatArray:
    """What the numeric covariates other than that one leave of it, by least squares."""
    table = study.request.table
    others = [table.column(own) for own in study.request.covariates.columns if own != name]
    numbers = [as_floats(own) for own in others if own.dtype.kind in "biuf"]
    columns = np.reshape(numbers, (-1, len(table)))[:, study.rows]
    everyone = Cells.of(np.zeros(len(study.treated), dtype=int), 1)
    usable = np.isfinite(columns).all(axis=1)
    return residuals(study.treated[None].astype(float), columns[usable], everyone)[0]


def _clustering_of(values: FloatArray, levels: Labels) -> float:
    known = ~np.isnan(values)
    centred = np.where(known, values - values[known].mean(), 0)
    sizes, sums = totals(levels.codes, np.array([known, centred]), len(levels))
    seen = sizes > 0
    return _clustering(sizes[seen], sums[seen], float(centred @ centred), levels.levels[seen])


def _clustering(sizes: FloatArray, sums: FloatArray, squares: float, labels: LabelArray) -> float:
    """The p-value of a one-way analysis of variance, from the levels' sums and all the squares.

    That treatment changes with age is no clustering. So a parabola in numeric labels is taken out,
    and the p-value is 1 if neighbouring labels are still alike.
    """
    root = np.sqrt(sizes)
    means = sums / root  # scaled, so that all have one variance
    trend = root[None]
    if are_numbers := labels.dtype.kind in "iuf":
        place = (labels - labels.min()) / (np.ptp(labels) or 1) - 0.5
        trend = np.array([root, root * place, root * place * place])
    df_between, df_within = len(sizes) - len(trend), sizes.sum() - len(sizes)
    if df_between < 1 or df_within < 1:
        return 1.0
    deviations = means - np.linalg.lstsq(trend @ trend.T, trend @ means)[0] @ trend
    between = deviations @ deviations
    if are_numbers:
        in_order = deviations[labels.argsort()]
        if in_order[1:] @ in_order[:-1] > between * 2 / np.sqrt(len(sizes)):
            return 1.0
    within = squares - means @ means
    f = divide(between * df_within, within * df_between, np.inf if between > 1e-9 * squares else 0)
    return float(special.fdtrc(df_between, df_within, f))


def note_exposure_as_column(
    study: Study, sample: Sample, order: IntArray, names: list[str]
) -> None:
    """A column of a model is the share, count or coverage of the treatment, in any unit.

    `names` are the columns that the models use. `order` sorted the study's rows.
    """
    request = study.request
    first = sample.clusters.starts[np.searchsorted(sample.clusters.sizes, 2)]  # who isn't alone
    people = np.arange(first, len(order), (len(order) - first) // _SCREENED + 1)
    rows = order[people] if study.rows.all() else np.flatnonzero(study.rows)[order[people]]
    exposures = _exposures(sample, people)
    found = {}
    for name in names:
        column = request.table.column(name)
        if column.dtype.kind in "biuf":
            values = as_floats(column.array.take(rows))
            if (function := _exposure_in(values, exposures)) is not None:
                found[name] = function.format(request.formula.treatment)
    if not found:
        return
    call = request.call.with_covariates(request.covariates.text_without(found))
    if isinstance(propensity := call.options.get("propensity"), str):
        call = call.setting(propensity=request.terms(propensity).text_without(found) or "1")
    if isinstance(outcome := call.options.get("outcome"), str):
        call = call.setting(outcome=_substituted(outcome, found))
    name, function = next(iter(found.items()))
    request.table.doubt(
        f"The column {name!r} is {function}, by its values. As a column it stays as observed when "
        "the coverage changes, which hides the spillover. An outcome model needs the function "
        f"itself, and the default has share(). Write {call}.",
        Kind.DESIGN,
    )


def _exposures(sample: Sample, people: IntArray) -> dict[str, FloatArray]:
    """By how a formula writes each, with {0} for the treatment."""
    cluster = np.searchsorted(sample.clusters.starts, people, side="right") - 1
    size = sample.clusters.sizes[cluster]
    total = sample.treated_count[cluster]
    others = total - sample.treated[people]
    return {
        "share({0})": others / (size - 1),
        "coverage({0})": total / size,
        "count({0})": others,
        "I(count({0}) + {0})": total,
    }


def _exposure_in(values: FloatArray, exposures: dict[str, FloatArray]) -> str | None:
    """The one that is a straight line in these values, but for rounding."""
    known = np.isfinite(values)
    if known.sum() < FEWEST_LEVELS:
        return None
    x = values[known] - values[known].mean()
    y = np.array(list(exposures.values()))[:, known]
    y -= y.mean(axis=1, keepdims=True)
    products = y @ x
    is_close = np.abs(products) > _LEAST_CORRELATION * np.sqrt((y * y).sum(axis=1) * (x @ x))
    if not is_close.any():
        return None
    misfit = np.median(np.abs(y - np.outer(products / (x @ x), x)), axis=1)
    misfit = np.where(is_close, misfit.round(9), np.inf)
    return list(exposures)[misfit.argmin()] if misfit.min() < _ROUNDING else None


def _substituted(terms: str, functions: dict[str, str]) -> str:
    for name, function in functions.items():
        spelled = rf"`{re.escape(name)}`|(?<![\w.`]){re.escape(name)}(?![\w.`(])"
        terms = function.join(re.split(spelled, terms))
    return terms
