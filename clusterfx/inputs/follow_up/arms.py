"""From follow-up to an outcome that a design can average, once it has said what its arms are."""

from dataclasses import replace

import numpy as np

from clusterfx.errors import ClusterfxError
from clusterfx.inputs.data.labels import Labels
from clusterfx.inputs.follow_up.censoring import CensoringChecks
from clusterfx.inputs.follow_up.horizon import CurveCells, check_horizon
from clusterfx.inputs.follow_up.record import Units
from clusterfx.inputs.follow_up.uneven_time import find_widening
from clusterfx.inputs.study import Study, with_gaps
from clusterfx.numerics.arrays import narrow


def treatment_arms(study: Study) -> Labels:
    """Each person's own treatment."""
    if study.arms is not None:
        return study.arms
    return Labels("", study.treated.view(np.int8), np.array(["untreated", "treated"]))


def follow_in_arms(study: Study, arms: Labels, units: Units) -> Study:
    """The study, with its follow-up put in these `arms`.

    A risk's or a restricted mean's outcome then becomes each person's pseudo-value.
    """
    follow_up = study.follow_up
    assert follow_up is not None
    followed = ~np.isnan(study.outcome)
    if units.weights is not None:
        followed &= units.weights > 0
    if not followed.any():
        raise ClusterfxError("Nobody who has an outcome has a weight above 0.")
    every_row = np.ones_like(study.rows)
    in_data = with_gaps(followed, study.rows, every_row, False)
    codes = with_gaps(narrow(arms.codes, len(arms))[followed], in_data, every_row, -1)
    follow_up = replace(follow_up, arms=replace(arms, codes=codes))
    if follow_up.is_rate:
        widening = find_widening(study, arms, units, followed)
        return replace(study, follow_up=replace(follow_up, widening=widening))

    rows = slice(None) if in_data.all() else in_data
    cells = CurveCells.of(follow_up, rows)
    check_horizon(study, cells, follow_up.time[rows], units.coverages)
    curves = follow_up.curves(rows, cells.codes, len(cells))
    checks = CensoringChecks(study, curves, units, followed)
    checks.note_unequal_groups()
    if units.coverage_varies:
        checks.note_unequal_coverages()
    if follow_up.is_within_uptake:
        checks.note_curves_by_uptake(follow_up, rows)
    outcome = with_gaps(follow_up.pseudo_values(curves), in_data, study.rows, np.nan)
    extremes = (0.0, follow_up.ceiling)
    return replace(study, outcome=outcome, outcome_range=extremes, follow_up=follow_up)
