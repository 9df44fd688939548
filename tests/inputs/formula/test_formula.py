import numpy as np
import pandas as pd
import patsy
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_same, clustered, noted, refused, warnings_of

import clusterfx as cfx
from clusterfx.inputs.formula.matrix import build_matrix
from clusterfx.inputs.request import Request

DATA = clustered().assign(k=lambda d: d.index % 4, flag=lambda d: d.z > 0, p=lambda d: np.exp(d.x))


def fit(formula, data=DATA, design="blocked", **options):
    return cfx.fit(formula, data, design, **options)


def double(values):
    return 2 * values


TERMS = [
    "x + z", "x * z", "x:kind", "kind:C(k)", "C(k) * kind", "x / kind", "kind / x", "x - 1",
    "0 + kind", "(x + z + kind)**2", "x * z - x", "flag:x", "I(x**2)", "I(x + z)", "np.log(p)",
    "C(k, Sum)", "C(k, Treatment(2))", "C(k, Poly)", "C(k, Helmert)", "C(k, Diff)",
    "C(k, levels=[3, 2, 1, 0])", "bs(x, df=5)", "bs(x, knots=[0], degree=1)", "cr(x, df=4)",
    "cc(x, df=4)", "center(x):z", "standardize(x) * kind", "Q('x') + double(z)", "I(x > 0):z",
    "C(k):x + kind:flag", "np.maximum(x, z)", "C(kind, Treatment(reference='b')):x",
]  # fmt: skip


@pytest.mark.parametrize("terms", TERMS)
def test_columns_span_what_patsys_do(terms):
    request = Request(f"y ~ t | g + {terms}", DATA, None, "auto", {"double": double})
    ours = build_matrix(request.covariates, request.table, np.ones(len(DATA), bool)).values.T
    theirs = np.asarray(patsy.dmatrix(terms, DATA))
    ranks = {np.linalg.matrix_rank(m, 1e-8) for m in (ours, theirs, np.hstack([ours, theirs]))}
    assert len(ranks) == 1


def test_covariates_may_stand_on_either_side_and_the_first_terms_keep_their_roles():
    base = fit("y ~ t | k + x + x:z")
    assert_same(base, fit("y ~ t + x:z | k + x"))
    assert_same(base, fit("y ~ t + x + x:z | C(k)"))
    assert_same(fit("y ~ t + x"), fit("y ~ t | 1 + x"))
    assert_same(
        fit("y ~ t | k:kind + x"),
        fit("y ~ t | b + x", DATA.assign(b=DATA.kind + DATA.k.astype(str))),
    )


def test_a_caret_is_a_power_inside_a_call_and_an_error_outside():
    assert_same(fit("y ~ t + I(k^2)"), fit("y ~ t + k2", DATA.assign(k2=DATA.k**2)))
    for bare in ("x^2", "x**2"):
        with refused(r"I\(x\*\*2\)"):
            fit(f"y ~ t + {bare}")


def test_narrow_integers_do_not_overflow():
    data = DATA.assign(n=(DATA.index % 120).astype("int8"))
    assert_same(fit("y ~ t + I(n * n)", data), fit("y ~ t + I(n * n)", data.astype({"n": float})))


def test_a_missing_value_is_not_a_zero_and_spoils_no_other_row():
    data = DATA.assign(y=DATA.y.mask(DATA.k == 0), x=DATA.x.mask(DATA.index == 5)).set_axis(
        [0] * len(DATA)
    )
    assert_same(fit("I(y > 3) ~ t", data), fit("I(y > 3) ~ t", data.dropna(subset="y")))
    assert_same(fit("y ~ t + scale(x)", data), fit("y ~ t + x", data))


def test_awkward_names_and_string_columns_work():
    data = DATA.assign(kind=DATA.kind.astype("string")).rename(columns={"p": "a.b", "z": "a | b"})
    expected = fit("y ~ t | k + np.log(p) + z + kind")
    assert_same(expected, fit("y ~ t | k + log(a.b) + `a | b` + kind", data))
    assert_same(
        expected,
        fit("y ~ t | k + log(`a.b`) + Q('a | b') + I((kind == 'a') | (kind == '|'))", data),
    )


@pytest.mark.parametrize("name", ["count", "coverage", "scale", "C", "share", "np", "class"])
def test_a_column_never_hides_a_function(name):
    model = "t + count(t) + coverage(t) + scale(x) + C(k) + np.tanh(x) + "
    renamed = fit(
        "y ~ t | g", DATA.rename(columns={"z": name}), "observational", outcome=model + name
    )
    assert_same(renamed, fit("y ~ t | g", design="observational", outcome=model + "z"))


def test_the_callers_own_functions_and_constants_are_found():
    def shifted(values):
        return np.abs(values - 0.3)

    cut = 0.3
    found = cfx.fit("y ~ t + shifted(x) + I(z > cut)", DATA, "blocked")
    assert_same(found, fit("y ~ t + a + b", DATA.assign(a=shifted(DATA.x), b=DATA.z > cut)))


@pytest.mark.parametrize(
    "pair",
    [
        ("no", "Yes"),
        ("FALSE", "true"),
        ("Control", "treated"),
        ("control", "Treatment"),
        (False, True),
    ],
)
def test_treatments_with_one_reading_are_understood(pair):
    assert_same(fit("y ~ t"), fit("y ~ t", DATA.assign(t=np.array(pair)[DATA.t])))


def test_a_treatment_expression_works_in_the_outcome_model():
    data = DATA.assign(arm=np.where(DATA.t, "small class", "other"))
    found = fit('y ~ I(arm == "small class") | g + x', data, "observational")
    assert_same(found, fit("y ~ t | g + x", design="observational"))


@pytest.mark.parametrize(
    ("formula", "match"),
    [
        ("y ~ t | g + zz", "no column 'zz'.*Did you mean 'z'"),
        ("y ~ t * x | g", 'by="x"'),
        ("y ~ t | g + x:t", "must stand alone"),
        ("y ~ t + x + (1 | g)", r'lme4.*"y ~ t \| g \+ x"'),
        ("y | t ~ x + (1|g) | g", r'inferference.*"y ~ t \| g \+ x"'),
        ("y ~ t + te(x, z)", r"te\(\)"),
        ("y ~ k", "has 4 values"),
        ("y ~ I(t + 1)", "must be 0/1"),
        ("y ~ I(t * 0)", "only one value"),
        ("kind ~ t", "holds text.*row 1"),
        ("I(y / k) ~ t", "infinite.*row 1"),
        ("y ~ t + np.log(x)", "undefined"),
        ("y ~ t + nope(x)", "no function nope"),
        ("y ~ t + (x", "unmatched"),
        ("y ~ t + y", "uses the outcome"),
        ("y t", "needs one ~"),
    ],
)
def test_a_misread_formula_is_refused_with_the_cause(formula, match):
    with refused(match):
        fit(formula)


def test_bad_arguments_are_refused():
    with refused("Did you mean 'blocked'"):
        fit("y ~ t", design="bloked")
    with refused("design= one of"):
        cfx.fit("y ~ t", DATA)
    with refused("empty"):
        fit("y ~ t", DATA[:0])
    with refused("on that instance"):
        fit("y ~ t", design=cfx.Blocked(), variance="hc1")
    with refused("looks numeric, but holds 'oops' in row 4"):
        fit("y ~ t + x", DATA.assign(x=DATA.x.astype(str).mask(DATA.index == 3, "oops")))


def test_stated_limits_are_refused_before_the_work():
    wide = pd.DataFrame(
        {"y": np.arange(300_000.0), "t": np.arange(300_000) % 2, "id": np.arange(300_000)}
    )
    many = "*".join(f"I(y + {i})" for i in range(40))
    cases = {
        "10,000": ("y ~ t" + " + x" * 3000, {}),
        "50 deep": ("y ~ t + " + "I(" * 60 + "id" + ")" * 60, {}),
        r"2,000 columns.*'C\(id\)'": ("y ~ t + C(id)", {}),
        "too many terms": (f"y ~ t + {many}", {}),
        "limit is 1,000": ("y ~ t", {"by": "id"}),
    }
    for match, (formula, options) in cases.items():
        with refused(match):
            fit(formula, wide, **options)


def test_missing_values_follow_their_columns_role():
    def gaps(*names):
        return DATA.assign(
            **{name: DATA[name].mask(DATA.index % 17 == i) for i, name in enumerate(names)}
        )

    def observational(data, **options):
        return fit("y ~ t | g + x", data, "observational", alpha=0.5, **options)

    (message,) = warnings_of(
        lambda: fit("y ~ t | k + x", gaps("y", "t", "k", "x", "kind"), by="kind")
    )
    assert all(
        f"'{name}' in 1" in message or f"'{name}' in 2" in message
        for name in ("y", "t", "k", "x", "kind")
    )
    assert observational(gaps("y")).nobs == len(DATA)
    assert_same(observational(gaps("g")), observational(gaps("g").dropna()))
    assert (
        observational(gaps("kind"), by="kind").params.iloc[0] == observational(DATA).params.iloc[0]
    )
    with refused('missing="indicator".*missing="drop"'):
        observational(gaps("x"))
    with refused("treatment is missing"):
        observational(gaps("t"), missing="indicator")
    with refused('missing="raise"'):
        observational(gaps("y"), missing="raise")
    assert_same(
        observational(gaps("x", "t"), missing="drop"), observational(gaps("x", "t").dropna())
    )
    filled = gaps("x").assign(gap=lambda d: d.x.isna(), x=lambda d: d.x.fillna(d.x.mean()))
    by_hand = fit("y ~ t | g + x + gap", filled, "observational", alpha=0.5)
    assert_same(found := observational(gaps("x"), missing="indicator"), by_hand)
    assert noted(found, "indicator")


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy(),
        pa.Table.from_pandas,
        pd.DataFrame.convert_dtypes,
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.to_dict("list"),
        lambda d: d.astype(object),
    ],
)
@pytest.mark.parametrize("design", ["blocked", "observational"])
def test_every_kind_of_table_gives_the_same_numbers(convert, design):
    data = DATA.assign(ill=DATA.ill.mask(DATA.index % 9 == 0), kind=DATA.kind.mask(DATA.index == 3))
    options = {"design": design, "by": "flag", "missing": "indicator"}
    formula = "ill ~ t | g + scale(x) + kind + I(k^2)"
    assert_same(fit(formula, data, **options), fit(formula, convert(data), **options))


PIECES = [
    *"ytgxzk~|+-*:/^()[]{}`'\",.01 2\n=<&",
    "**",
    "I(",
    "C(",
    "Q(",
    "np.log(",
    "kind",
    "share(",
    "%in%",
    "bs(",
    "é",
    "poly(",
    "not ",
    "lambda ",
]


@settings(max_examples=1500, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(["", "y ~ t", "y ~ t | g + ", "y ~ t + I(x"]),
    st.lists(st.sampled_from(PIECES), max_size=8) | st.text(max_size=8).map(list),
)
def test_any_formula_gives_a_result_or_a_clear_error(start, pieces):
    try:
        found = fit(start + "".join(pieces))
    except cfx.ClusterfxError as error:
        assert len(str(error)) > 20
    else:
        assert np.isfinite(found.params).all()
