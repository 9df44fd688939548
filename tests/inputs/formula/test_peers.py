import numpy as np
import pandas as pd
import pytest
from support import assert_same, clustered, noted, refused

import clusterfx as cfx


def by_hand(values, groups):
    others = values.notna().groupby(groups).transform("sum") - values.notna()
    total = values.groupby(groups).transform("sum") - values.fillna(0)
    return (total / others).where(others > 0, values.mean())


def fit(data, terms, **options):
    return cfx.fit(f"y ~ t | g + {terms}", data, "observational", alpha=[0.4, 0.6], **options)


@pytest.fixture
def data():
    table = clustered(sizes=(1, 7)).sample(frac=1, random_state=0)
    table.loc[::6, "y"] = np.nan
    table["kind"] = table.kind.mask(table.z > 1, "c")
    return table.assign(
        px=by_hand(table.x, table.g),
        square=by_hand(table.x**2, table.g),
        b=by_hand((table.kind == "b") * 1.0, table.g),
        c=by_hand((table.kind == "c") * 1.0, table.g),
    )


@pytest.mark.parametrize(
    ("terms", "same"),
    [
        ("x + peers(x)", "x + px"),
        ("peers(x**2) + I(peers(x)**2)", "square + I(px**2)"),
        ("peers(kind)", "b + c"),
        ("peers(C(kind)):x", "x + b:x + c:x"),
        ("peers(kind == 'b')", "b"),
        ("peers(poly(x, 2))", "px + square"),
    ],
)
def test_peers_is_the_mean_over_the_others(data, terms, same):
    found = fit(data, terms)
    assert_same(found, fit(data, same))
    assert not noted(found, "collinear")


def test_peers_may_meet_the_exposure(data):
    expected = fit(data, "1", outcome="t + px:share(t)")
    for term in ("peers(x):share(t)", "I(peers(x) * share(t))"):
        assert_same(fit(data, "1", outcome=f"t + {term}"), expected)


def test_neighbours_without_a_value_are_passed_over(data):
    data = data.assign(x=data.x.mask(data.z < -1))
    data = data.assign(px=by_hand(data.x, data.g), gap=data.x.isna())
    assert_same(fit(data, "peers(x)", missing="indicator"), fit(data, "px + gap"))
    with refused("Covariates are missing: 'x'"):
        fit(data, "peers(x)")


def test_in_trials_people_without_an_outcome_are_still_neighbours(data):
    trial = cfx.assign(data.assign(block=data.g % 3), cluster="g", block="block", seed=1)
    for formula, design in (
        ("y ~ treat | block + {}", cfx.Blocked(cluster="g")),
        ("y ~ treat | g + {}", cfx.CrePPS()),
        ("y ~ t | g + {}", cfx.TwoStage(allocation="block")),
    ):
        assert_same(*(cfx.fit(formula.format(term), trial, design) for term in ("peers(x)", "px")))


def test_a_users_own_peers_keeps_its_meaning(data):
    def peers(values):
        return values**2

    own = cfx.fit("y ~ t | g + peers(x)", data, "observational", alpha=[0.4, 0.6])
    assert_same(own, fit(data.assign(peers=peers(data.x)), "peers"))


@pytest.mark.parametrize(
    ("formula", "options", "match"),
    [
        ("y ~ t | g + peers(t)", {}, r"share\(treat\)"),
        ("y ~ t | g", {"outcome": "t + peers(t)"}, r"share\(treat\)"),
        ("y ~ t | g + peers(y)", {}, "uses the outcome"),
        ("y ~ t | g + peers(x, z)", {}, "takes one covariate"),
        ("peers(y) ~ t | g", {}, "can't be used here"),
        ("y ~ t | kind + peers(x)", {"design": "blocked"}, "cluster="),
    ],
)
def test_what_peers_cannot_mean_is_refused(data, formula, options, match):
    with refused(match):
        cfx.fit(formula, pd.DataFrame(data), **{"design": "observational", **options})
