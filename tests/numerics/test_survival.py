"""Pseudo-values against R, and against numerical derivatives of a curve that is written out."""

import numpy as np
import pytest
from statsmodels.duration.survfunc import survdiff
from support import reference

from clusterfx.numerics.survival import KaplanMeier


def written_out(time, event, weights, horizon):
    """The risk and the restricted mean of weighted people."""
    survival, area, last = 1.0, 0.0, 0.0
    for t in np.unique(time[event & (time <= horizon)]):
        area += survival * (t - last)
        survival *= 1 - weights[event & (time == t)].sum() / weights[time >= t].sum()
        last = t
    return np.array([1 - survival, area + survival * (horizon - last)])


def test_pseudo_values_are_rs():
    data, expected = reference("data/retinopathy"), reference("expected/survival_pseudo")
    columns = (data[name].to_numpy() for name in ("months", "event", "treated"))
    time, event, arm = columns
    curves = KaplanMeier(time, event == 1, arm, 2, 60)
    np.testing.assert_allclose(curves.risk(), expected["risk"], rtol=1e-8)
    np.testing.assert_allclose(curves.restricted_mean(), expected["rmst"], rtol=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_they_are_the_estimate_plus_n_times_the_influence_with_ties_and_empty_cells(seed):
    rng = np.random.default_rng(seed)
    time = rng.integers(0, 9, 90).astype(float)
    event = rng.random(90) < 0.6
    cell = rng.choice([0, 2, 3, 5], 90)
    time[cell == 3] += 10  # so that nobody leaves it
    time[cell == 5] = np.minimum(time[cell == 5], 6)
    event[(cell == 5) & (time == 6)] = True  # so that its curve falls to 0 at the horizon
    curves = KaplanMeier(time, event, cell, 7, 6)
    found = np.column_stack([curves.risk(), curves.restricted_mean()])
    for person in range(90):
        own = cell == cell[person]
        step = 1e-6 * (np.arange(90) == person)[own]
        at, above, below = (
            written_out(time[own], event[own], 1 + s, 6) for s in (0 * step, step, -step)
        )
        np.testing.assert_allclose(
            found[person], at + own.sum() * (above - below) / 2e-6, atol=1e-6
        )


def test_with_no_censoring_they_are_the_outcomes_themselves():
    time = np.random.default_rng(0).exponential(size=200)
    curves = KaplanMeier(time, np.ones(200, bool), np.zeros(200, int), 1, 1.0)
    np.testing.assert_allclose(curves.risk(), time <= 1, atol=1e-12)
    np.testing.assert_allclose(curves.restricted_mean(), np.minimum(time, 1), atol=1e-12)


def test_excess_censoring_gives_the_log_rank_test():
    rng = np.random.default_rng(1)
    group = rng.integers(2, size=4000)
    time, event = rng.exponential(1 + 0.3 * group), rng.random(4000) < 0.5
    excess = KaplanMeier(time, event, np.zeros(4000, int), 1, 99.0).excess(of_events=False)
    statistic = excess[group == 1].sum() ** 2 / (group.var() * (excess @ excess))
    assert statistic == pytest.approx(survdiff(time, ~event, group)[0], rel=0.05)


def test_a_weight_counts_as_so_many_people():
    rng = np.random.default_rng(2)
    time, event, copies = rng.integers(1, 9, 40) / 1, rng.random(40) < 0.6, rng.integers(1, 4, 40)
    rows = np.repeat(np.arange(40), copies)
    weighted = KaplanMeier(time, event, np.zeros(40, int), 1, 6, copies / 7)
    repeated = KaplanMeier(time[rows], event[rows], 0 * rows, 1, 6)
    np.testing.assert_allclose(weighted.risk()[rows], repeated.risk(), atol=1e-12)
    np.testing.assert_allclose(weighted.restricted_mean()[rows], repeated.restricted_mean())
