"""Value labels that outlive a recode of their column."""

import pickle

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from support import refused, warned, warnings_of

import clusterfx as cfx

RNG = np.random.default_rng(0)
DATA = pd.DataFrame({"z": np.arange(2000) % 2, "age": RNG.integers(20, 60, 2000)})
DATA["arm"] = np.arange(2000) % 3 + 1
DATA["y"] = RNG.normal(2 * (1 - DATA["z"]) + DATA["arm"]).round(2)
LABELS = {"z": {0: "Treated", 1: "Control"}, "arm": {1: "none", 2: "books", 3: "cash"}}

HANDLING = {
    "as read": lambda d: d,
    "filtered": lambda d: d[d["age"] > 50],
    "sorted": lambda d: d.sort_values("y"),
    "shifted by a row": lambda d: d[1:].reset_index(drop=True),
    "shuffled": lambda d: d.sample(frac=0.3, random_state=0, ignore_index=True),
    "stacked": lambda d: pd.concat([d, d]),
    "with gaps": lambda d: d.assign(z=d["z"].mask(d.index % 7 == 0)),
    "corrected": lambda d: d.assign(z=d["z"].mask(d.index == 4, 1 - d["z"])),
}


@pytest.fixture
def data(tmp_path):
    pyreadstat.write_dta(DATA, tmp_path / "a.dta", variable_value_labels=LABELS)
    return cfx.read_data(tmp_path / "a.dta", labels=False)


def effect(formula, data, **options):
    """And whether it is told of stale labels."""
    fit = cfx.fit(formula, data, "blocked", **options)
    return fit.params.iloc[0], "may be stale" in " ".join(fit.notes)


@pytest.mark.parametrize("handling", HANDLING)
@pytest.mark.parametrize("recoded", [False, True])
def test_labels_follow_a_recode_with_a_warning_and_only_then(data, handling, recoded):
    data = HANDLING[handling](data)
    expected, _ = effect("y ~ I(z == 0)", data)
    if recoded:
        data = data.assign(z=1 - data["z"])
    assert effect("y ~ z", data, control="Control") == (pytest.approx(expected), recoded)
    assert effect("y ~ I(z == 'Treated')", data) == (pytest.approx(expected), recoded)


def test_without_their_keys_unchanged_codes_are_cleared_and_changed_ones_doubted(data):
    data = data.assign(y=data["y"] * 1.5).drop(columns="age")
    assert not effect("y ~ z", data, control="Control")[1]
    assert effect("y ~ z", data.assign(z=1 - data["z"]), control="Control")[1]


def test_a_recode_that_puts_the_codes_right_hears_nothing(data):
    assert warned(lambda: cfx.fit("y ~ z", data, "blocked"), "wrong sign")
    for recoded in (1 - data["z"], data["z"] == 0):
        assert not warnings_of(lambda z=recoded: cfx.fit("y ~ z", data.assign(z=z), "blocked"))


def test_several_arms_keep_their_own_names(data):
    expected = cfx.fit("y ~ arm", data, "blocked", control=1).params
    fit = cfx.fit("y ~ arm", data.assign(arm=data["arm"] - 1), "blocked", control=0)
    pd.testing.assert_series_equal(fit.params, expected)


def test_merged_codes_keep_their_labels_with_a_warning(data):
    assert effect("y ~ arm", data.assign(arm=data["arm"].clip(2)), control="books")[1]


def test_stale_labels_explain_the_error_that_they_cause(data):
    with refused("may be stale.*none of the treatment's values"):
        cfx.fit("y ~ arm", data.assign(arm=data["arm"].clip(2)), "blocked", control="none")


def test_labels_that_the_user_rewrote_are_trusted(data):
    data["z"] = 1 - data["z"]
    data.attrs["value_labels"]["z"] = {0: "Control", 1: "Treated"}
    assert effect("y ~ z", data, control="Control") == (pytest.approx(2, abs=0.2), False)


def test_rows_that_cannot_be_traced_warn_and_the_advice_works(data):
    data = data.sample(frac=1, random_state=0, ignore_index=True).eval("y = y / 3")
    assert effect("y ~ z", data, control="Control")[1]
    del data.attrs["value_labels"]["z"]
    assert not warnings_of(lambda: cfx.fit("y ~ z", data, "blocked", control=1))


def test_the_record_survives_a_parquet_file(data, tmp_path):
    data.assign(z=1 - data["z"]).to_parquet(tmp_path / "a.parquet")
    again = pd.read_parquet(tmp_path / "a.parquet")
    assert effect("y ~ z", again, control="Control") == (pytest.approx(2, abs=0.2), True)


@pytest.mark.parametrize(
    "handle",
    [
        lambda d: d.assign(y=d["y"] / 3).sort_values("z", ascending=False, ignore_index=True),
        lambda d: d.assign(y=d["y"] / 3)[1:].reset_index(drop=True),
        lambda d: d.groupby(["age", "z"], as_index=False)["y"].mean()[::-1].reset_index(drop=True),
    ],
)
@pytest.mark.parametrize("order", [[], ["z"]])
def test_labels_never_move_because_rows_did(handle, order, tmp_path):
    pyreadstat.write_dta(DATA.sort_values(order), tmp_path / "a.dta", variable_value_labels=LABELS)
    data = handle(cfx.read_data(tmp_path / "a.dta"))
    assert effect("y ~ z", data, control="Control")[0] > 0.5
    del data.attrs["codes_as_read"]
    assert not effect("y ~ z", data, control="Control")[1]


@pytest.mark.parametrize("dtype", ["category", object, str, "Int8"])
def test_a_recode_is_seen_in_any_type(data, dtype):
    recoded = data.assign(z=(1 - data["z"]).astype(int).astype(dtype))
    assert effect("y ~ z", recoded, control="Control") == (pytest.approx(2, abs=0.2), True)


def test_two_files_keep_their_labels_when_they_are_joined(data, tmp_path):
    later = DATA[::-1].assign(y=DATA["y"] + 1)
    pyreadstat.write_dta(later, tmp_path / "b.dta", variable_value_labels=LABELS)
    both = pd.concat([data, cfx.read_data(tmp_path / "b.dta", labels=False)], ignore_index=True)
    assert effect("y ~ z", both, control="Control") == (pytest.approx(2, abs=0.2), False)
    assert b"clusterfx" not in pickle.dumps(both)


def labelled(data, path):
    pyreadstat.write_dta(data, path, variable_value_labels=LABELS)
    return cfx.read_data(path, labels=False)


def test_labels_stay_in_the_second_period_of_a_crossover(tmp_path):
    first = DATA.assign(id=DATA.index, y=DATA["y"].round())
    second = first.assign(z=1 - first["z"], y=first["y"] + 4 * first["z"] - 2)
    both = pd.concat([labelled(own, tmp_path / "a.dta") for own in (first, second)])
    for data in (both[2000:], both[::-1]):
        assert effect("y ~ z", data, control="Control")[0] == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize(
    "handle",
    [
        lambda d: d.groupby(["z", "age"], as_index=False)["y"].mean(),
        lambda d: d.sort_values("z", ignore_index=True)[["y", "z"]],
    ],
)
def test_a_sort_does_not_hide_a_recode(handle, tmp_path):
    data = labelled(DATA.sort_values("z").assign(id=range(2000)), tmp_path / "a.dta")
    assert effect("y ~ z", handle(data.assign(z=1 - data["z"])), control="Control")[1]


def test_a_key_is_found_in_the_index(tmp_path):
    data = labelled(DATA.assign(id=5000 - DATA.index), tmp_path / "a.dta")
    assert not effect("y ~ z", data.set_index("id"), control="Control")[1]


def test_a_warning_of_the_sign_says_when_the_labels_are_in_doubt(data):
    data = data.assign(z=1 - data["z"], age=data["age"] - 40, y=data["y"] / 3)
    assert warned(lambda: cfx.fit("y ~ z", data, "blocked"), "may be stale")
