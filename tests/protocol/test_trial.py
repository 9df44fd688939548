import copy
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import clusterfx as cfx
from clusterfx.protocol import EffectToTest
from clusterfx.replication.assignments import Assignments

STUDIES = ["two_stage_trial", "blocked_trial", "pps_trial"]


def prepared(name):
    study = getattr(cfx.datasets, name)(seed=1)
    fit = study.fit(by=study.by)
    return fit._tables.analysis.trial, fit._tables.default


@pytest.mark.parametrize("name", STUDIES)
def test_estimating_again_changes_nothing_and_takes_any_outcome(name):
    trial, fitted = prepared(name)
    before = copy.deepcopy(trial)
    same, doubled = trial.estimate([trial.outcome, 2 * trial.outcome])
    np.testing.assert_array_equal(same.values, fitted.values)
    np.testing.assert_allclose(doubled.values, 2 * fitted.values)
    np.testing.assert_array_equal(trial.outcome, before.outcome)
    np.testing.assert_array_equal(before.estimate([before.outcome])[0].values, fitted.values)


def assignments_of(trial):
    """Those that test the treated against the untreated, in the second arm if there are arms."""
    effect = EffectToTest((1, 0), (1, 1), [0], contrasts=None)
    (null,) = trial.sharp_nulls(effect, np.random.default_rng(0))
    return Assignments(null)


@pytest.mark.parametrize("name", STUDIES)
def test_a_draw_keeps_the_numbers_in_each_block_and_arm(name):
    trial, fitted = prepared(name)
    (arms,) = assignments_of(trial).random(1, np.random.default_rng(0))
    other = trial.reassigned(arms)
    old, new = trial.randomization(), other.randomization()
    assert Counter(zip(old.block, old.arm)) == Counter(zip(new.block, new.arm))
    assert (old.arm != new.arm).any()
    assert not np.allclose(other.estimate([other.outcome])[0].values, fitted.values, equal_nan=True)


def test_every_assignment_is_as_likely():
    data = {"y": np.arange(7.0), "t": [0, 1, 0, 1, 0, 0, 1], "b": [0, 1, 0, 0, 1, 1, 1]}
    trial = cfx.fit("y ~ t | b", data, "blocked")._tables.analysis.trial
    draws = assignments_of(trial).random(1800, np.random.default_rng(0))
    counts = Counter(arms.tobytes() for arms in draws)
    assert len(counts) == 3 * 6
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
