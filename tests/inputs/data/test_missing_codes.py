"""Codes for no answer that have no label, and honest values that look like them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from support import assert_same, refused, warnings_of

import clusterfx as cfx

RNG = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        "t": np.arange(300) % 2,
        "y": RNG.normal(12, 2, 300).round(2),
        "age": RNG.integers(18, 61, 300),
        "old": RNG.integers(60, 96, 300),
        "rating": RNG.integers(1, 6, 300),
        "ill": RNG.integers(2, size=300),
        "income": RNG.lognormal(10, 1, 300).round(),
        "visits": RNG.geometric(0.1, 300),
        "change": RNG.integers(-6, 7, 300),
    }
)


def with_values(name, values):
    data = DATA.astype({name: float})
    data.loc[10 : 9 + len(values), name] = values
    return data


@pytest.mark.parametrize(
    ("formula", "name", "values"),
    [
        ("y ~ t", "y", [-999] * 3),
        ("y ~ t", "y", [-99]),
        ("y ~ t", "y", [99.9, 99.9]),
        ("y ~ t", "y", [-98, -99, 999]),
        ("I(y > 12) ~ t", "y", [999]),
        ("log(y) ~ t", "y", [9999]),
        ("income ~ t", "income", [-99]),
        ("ill ~ t", "ill", [9]),
        ("rating ~ t", "rating", [8, 9, 9, 9, 9, 9]),
        ("y ~ t + age", "age", [99] * 3),
        ("y ~ t + age", "age", [-1] * 3),
        ("y ~ t + I(age / 10)", "age", [888]),
        ("y ~ t + bs(age, df=4)", "age", [9999]),
    ],
)
def test_a_code_far_from_the_rest_warns_and_the_advice_works(formula, name, values, tmp_path):
    data = with_values(name, values)
    (message,) = warnings_of(lambda: cfx.fit(formula, data, "blocked"))
    assert message.startswith(f"{name!r} holds {', '.join(map(str, sorted(set(values))))} in ")
    expected = cfx.fit(formula, with_values(name, [np.nan] * len(values)), "blocked")

    data.to_csv(path := tmp_path / "a.csv", index=False)
    keyword = message.split("read the file with ")[1].removesuffix(".")
    read = eval(f"cfx.read_data(path, {keyword})", {"cfx": cfx, "path": path})
    exec(message.split("write ")[1].split(", or read")[0], {"data": data})
    for mended in (data, read):
        assert_same(cfx.fit(formula, mended, "blocked"), expected)


@pytest.mark.parametrize(
    ("formula", "name", "values"),
    [
        ("income ~ t", "income", [25_000_000]),
        ("y ~ t + age", "age", [99]),
        ("y ~ t + age", "age", [77] * 3),
        ("y ~ t + old", "old", [97, 98, 99, 99, 99]),
        ("visits ~ t", "visits", [99]),
        ("rating ~ t", "rating", [6, 7, 7, 7, 7, 7]),
        ("change ~ t", "change", [-9, -9, -9]),
        ("y ~ t + C(rating)", "rating", [99] * 9),
        ("y ~ t + age + I(age == -99)", "age", [-99] * 9),
        ("y ~ t", "age", [-999] * 3),
    ],
)
def test_honest_values_and_codes_that_the_call_allows_for_do_not_warn(formula, name, values):
    assert not warnings_of(lambda: cfx.fit(formula, with_values(name, values), "blocked"))


def test_a_code_explains_the_error_that_it_causes():
    with refused("holds -99 in 1 row.*must be finite"):
        cfx.fit("log(y) ~ t", with_values("y", [-99]), "blocked")


@pytest.mark.parametrize("design", ["observational", "cre_pps"])
def test_other_designs_and_libraries_warn_too(design):
    data = with_values("age", [999]).assign(g=np.arange(300) % 30)
    if design == "observational":
        data["g"] = np.arange(300) // 5
    found = warnings_of(lambda: cfx.fit("y ~ t | g + age", pl.from_pandas(data), design))
    assert any("'age' holds 999" in message for message in found)


@pytest.mark.parametrize(
    ("name", "code", "beside"),
    [
        ("y", -999, [-555]),
        ("y", 999, [994]),
        ("change", -999, [600]),
        ("change", -999, [-1234]),
        ("y", -990, []),
        ("y", -888.8, []),
        ("rating", -1, []),
    ],
)
def test_a_repeated_code_is_found_whatever_lies_beside_it(name, code, beside):
    data = with_values(name, [code] * 3 + beside)
    (message,) = warnings_of(lambda: cfx.fit(f"{name} ~ t", data, "blocked"))
    assert message.startswith(f"{name!r} holds {code} in 3 rows")


@pytest.mark.parametrize("values", [[199, 299, 499, 999], [0, 1, 2, 3, 7]])
def test_prices_and_a_week_are_no_codes(values):
    data = DATA.assign(x=np.repeat(values, 300 // len(values)))
    assert not warnings_of(lambda: cfx.fit("y ~ t + x", data, "blocked"))


@pytest.mark.parametrize(("size", "warns"), [(888, False), (99999, True)])
def test_a_clusters_size_counts_once_however_many_rows_it_has(size, warns):
    sizes = np.append(np.arange(100, 390, 10), size)
    data = DATA.assign(g=np.arange(300) % 30, size=np.tile(sizes, 10))
    found = warnings_of(lambda: cfx.fit("y ~ t | g", data, "cre_pps", size="size"))
    assert any("'size' holds" in message for message in found) == warns


@pytest.mark.parametrize(
    ("usual", "code", "count"),
    [
        ([4.99, 9.99, 19.99], 99999, 2),
        ([0, 1], 7, 20),
        (list(range(30, 70)), -990, 30),
        ([0] * 49 + [1], 990, 3),
    ],
)
def test_a_far_code_is_found_among_prices_and_however_common(usual, code, count):
    data = DATA.assign(y=np.append(np.resize(usual, 300 - count), [code] * count))
    found = warnings_of(lambda: cfx.fit("y ~ t", data, "blocked"))
    assert any(f"'y' holds {code} in {count} rows" in message for message in found)
