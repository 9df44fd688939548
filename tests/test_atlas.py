"""The atlas passes sound intervals, fails narrow ones, and crosses every pair of features."""

import itertools

import numpy as np
import pytest

from clusterfx.inference import intervals
from clusterfx.notes import Kind, Notes
from clusterfx.results.tables import Tables
from validation.atlas.features import DESIGNS, RECOMMENDED, STUDIES, Shape, crossed, pairs_of
from validation.atlas.judging import SHRUNK, simulate
from validation.atlas.reporting import FAILING, Verdict, figure, tables

PLAIN = {
    "clusters": 40,
    "sizes": "unequal",
    "effect": "constant",
    "correlation": 0.15,
    "covariates": "personal",
    "outcome": "normal",
    "subgroup": "half",
    "asks": "ratio",
}


def plain(design, **features):
    return Shape(design, PLAIN | {"recommended": next(iter(RECOMMENDED[design]))} | features)


@pytest.fixture
def shrunk(monkeypatch):
    honest = intervals.critical_value
    monkeypatch.setattr(intervals, "critical_value", lambda *given: SHRUNK * honest(*given))


@pytest.mark.parametrize("design", DESIGNS)
def test_sound_intervals_pass(design):
    assert not simulate(plain(design), 80, [0]).faults(FAILING)


@pytest.mark.parametrize("design", DESIGNS)
def test_intervals_that_are_shrunk_by_30_percent_fail(design, shrunk):
    assert "misses" in simulate(plain(design), 80, [0]).faults(FAILING)[0]


def test_intervals_that_are_far_too_wide_fail(monkeypatch):
    honest = intervals._errors
    monkeypatch.setattr(intervals, "_errors", lambda *given: 3 * honest(*given))
    (fault,) = simulate(plain("cre_pps", subgroup=None), 60, [0]).faults(FAILING)
    assert "error over spread" in fault


@pytest.mark.parametrize(("kind", "excuses"), [(Kind.INTERVAL, False), (Kind.SUPPORT, True)])
def test_only_too_few_data_excuse_the_recommended_options(kind, excuses, shrunk, monkeypatch):
    notes = Notes()
    notes.add(kind, "Beware.", urgent=True)
    monkeypatch.setattr(Tables, "notes", lambda *_: notes)
    record = simulate(plain("two_stage"), 50, [0])
    assert record.excused.all() == excuses
    assert bool(record.faults(FAILING)) != excuses


@pytest.mark.parametrize("design", DESIGNS)
def test_every_two_features_meet_and_every_ask_can_be_judged(design):
    features = STUDIES[design] | {"recommended": tuple(RECOMMENDED[design])}
    shapes, others = (crossed(design, features, np.random.default_rng(seed)) for seed in (1, 2))
    met = set().union(*map(pairs_of, shapes))
    assert met == set().union(*map(pairs_of, others))
    named = {(first[0], second[0]) for first, second in met}
    assert named == set(itertools.combinations(features, 2))

    by_ask = {shape["asks"]: shape for shape in shapes}
    verdicts = [Verdict.of(simulate(shape, 1, [0])) for shape in by_ask.values()]
    assert all(verdict.claims for verdict in verdicts)
    assert (
        f"| `{design}` | {len(verdicts)} |"
        in tables(dict(enumerate(verdicts)))["atlas_recommended"]
    )
    assert len(figure(verdicts).axes) == 4
