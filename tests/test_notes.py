"""Notes have a kind, rows and a remedy, and a call warns once for each kind."""

import warnings

import numpy as np
import pytest

import clusterfx as cfx
from clusterfx.notes import About, Kind, Notes
from validation.sameness import studies

CLASSES = [
    cfx.IntervalWarning,
    cfx.SupportWarning,
    cfx.AssumptionWarning,
    cfx.DesignWarning,
    cfx.DataWarning,
]
OBSERVED = studies.observational()
LARGE = studies.observational(40, (30, 60))
CLUSTERS = studies.blocked([4, 4, 4, 5], (1, 40))


def caught(call):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        call()
    return found


def note_of(fit, words):
    (note,) = [note for note in fit._notes if words in note.text]
    return note


def rows_of(fit, words):
    """The names of the summary's rows that a note is about."""
    rows = fit.effects().query("alpha != reference").to_dict("records")
    return [name for name, row in zip(fit.params.index, rows) if note_of(fit, words).concerns(row)]


def troubled(data=OBSERVED):
    formula = "gaps ~ t | g + x + c"
    options = {"policy": "correlated", "propensity": "x", "alpha": [0.4, 0.6], "by": "some"}
    return cfx.fit(formula, data, "observational", **options)


def test_each_kind_is_one_warning_at_the_users_line_and_the_notes_are_plain_text():
    found = caught(troubled)
    assert sorted(w.category.__name__ for w in found) == sorted(c.__name__ for c in CLASSES)
    assert {w.filename for w in found} == {__file__}
    fit = troubled()
    assert type(fit.notes) is tuple and {type(note) for note in fit.notes} == {str}
    for note in fit._notes:
        (warning,) = [w for w in found if w.category is note.kind.value]
        assert (note.text in str(warning.message)) == note.urgent


@pytest.mark.parametrize("category", CLASSES)
def test_a_filter_takes_one_kind_or_all(category):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", cfx.ClusterfxWarning)
        troubled()
        warnings.simplefilter("error", category)
        with pytest.raises(category):
            troubled()


def test_a_files_notes_join_those_of_the_fit_and_survive_its_error(tmp_path):
    path = tmp_path / "trial.csv"
    table = CLUSTERS[["gaps", "t", "x"]].to_csv(index=False)
    path.write_text("A title,Spring\n" + table, "utf-8")
    (warning,) = caught(lambda: cfx.fit("gaps ~ t", path, "blocked"))
    assert "taken for the header" in str(warning.message)
    assert "Missing values" in str(warning.message)
    with pytest.warns(cfx.DataWarning, match="header"), pytest.raises(cfx.ClusterfxError):
        cfx.fit("gap ~ t", path, "blocked")


def test_a_bootstraps_notes_of_one_kind_are_one_warning():
    data = OBSERVED.assign(kind=np.where(OBSERVED["g"] < 2, "rare", "common"))
    fit = cfx.fit("rare ~ t | g", data, "observational", estimator="hajek", by="kind")
    found = caught(lambda: cfx.bootstrap(fit, reps=20, seed=1, scale="ratio"))
    assert [w.category for w in found] == [cfx.SupportWarning]
    assert "A ratio needs" in str(found[0].message) and "undefined in" in str(found[0].message)


def test_a_note_is_about_its_subgroup_and_the_average_that_holds_it():
    data = studies.blocked([200])
    data["kind"] = np.where(data["g"] < 4, "few", "many")
    fit = cfx.fit("y ~ t", data, "blocked", by="kind", variance="small_sample")
    assert rows_of(fit, "too few for a reliable") == ["ate_poststratified", "ate[few]"]


def test_a_note_is_about_its_coverage_on_either_side():
    fit = cfx.fit("y ~ t | g", LARGE, "observational", weighting="count", alpha=[0.4, 0.5, 0.99])
    named = rows_of(fit, "handful of clusters")
    assert named and named == [name for name in fit.params.index if "0.99" in name]


def test_a_note_is_about_its_arm():
    data = studies.two_stage(30, arms=(0.2, 0.5, 0.8))
    fit = cfx.fit("y ~ t | g", data.query("arm < 0.8 or g == 2"), "two_stage", allocation="arm")
    named = rows_of(fit, "no more than one cluster")
    assert named == fit.bse.index[fit.bse.isna()].tolist() != []


def test_a_note_is_about_its_effects():
    fit = cfx.fit("y ~ t | b", CLUSTERS, "blocked", cluster="g", uptake="seldom")
    assert rows_of(fit, "first stage") == ["complier_ate"]
    assert rows_of(troubled(), "invents spillover") == [
        "indirect(0.6, 0.4)",
        "indirect_treated(0.6, 0.4)",
    ]


def test_a_note_is_about_one_of_several_arms():
    data = studies.blocked([300], arms=3)
    data["ill"] *= (data["t"] < 2) | (data["g"] < 10)
    assert rows_of(cfx.fit("ill ~ t", data, "blocked", control=0), "events") == ["ate(2, 0)"]


def test_a_text_that_comes_again_adds_its_rows():
    notes = Notes()
    for label in "ab":
        notes.add(Kind.SUPPORT, "Thin.", about=About(subgroups=(label,)))
    (note,) = notes
    rows = [{"effect": "ate", "subgroup": label} for label in ("a", "b", "c", np.nan)]
    assert [note.concerns(row) for row in rows] == [True, True, False, False]


OBSERVATIONAL = {"design": "observational", "alpha": [0.4, 0.6]}
BLOCKED = {"design": "blocked", "cluster": "g"}
TWO_STAGE = {"design": "two_stage", "allocation": "arm", "by": "kind"}
REMEDIES = {
    "too narrow, and p-values": (OBSERVED, "g", OBSERVATIONAL),
    "Count weights would leave": (LARGE, "g + x", {**OBSERVATIONAL, "estimator": "dr_picov"}),
    "dr_picov extrapolates": (LARGE, "g + x", {**OBSERVATIONAL, "estimator": "dr_picov"}),
    "this estimator moves": (OBSERVED, "g", {**OBSERVATIONAL, "estimator": "ipw"}),
    "invents spillover": (OBSERVED, "g", {**OBSERVATIONAL, "policy": "correlated"}),
    "significance level": (LARGE, "g", {**OBSERVATIONAL, "alpha": 0.01}),
    'Use variance="small_sample".': (CLUSTERS, "b", BLOCKED),
    "without sizes": (CLUSTERS, "b", {**BLOCKED, "sizes": "expected", "probability": 0.5}),
    "Horvitz-Thompson estimates move": (studies.two_stage(), "g", TWO_STAGE),
    "natural estimator": (studies.two_stage(), "g", {**TWO_STAGE, "estimator": "natural"}),
}


@pytest.mark.parametrize("words", REMEDIES)
def test_a_remedy_is_what_the_text_says_and_ends_the_note(words):
    data, right, options = REMEDIES[words]
    note = note_of(cfx.fit(f"y ~ t | {right}", data, **options), words)
    named = [value for value in note.remedy.values() if value not in (None, False, "actual")]
    assert named and all(str(value) in note.text for value in named)
    cured = cfx.fit(f"y ~ t | {right}", data, **{**options, **note.remedy})
    assert not any(words in text for text in cured.notes)


def test_a_quiet_result_keeps_its_notes_and_does_not_warn():
    fit = cfx.fit("y ~ t | g + x", OBSERVED, "observational")
    analysis = fit._tables.analysis
    assert caught(lambda: cfx.Results(analysis, 0.95))
    assert not caught(lambda: cfx.Results(analysis, 0.95, quiet=True))
    assert cfx.Results(analysis, 0.95, quiet=True).notes == fit.notes


def test_a_note_on_direct_effects_is_about_the_total_effect_at_one_coverage_too():
    direct = About(effects=("direct",))
    assert direct.includes("total", None, [0.3, 0.3])
    assert not direct.includes("total", None, [0.7, 0.3])
