"""`icc`, against R and against simulated pilots."""

import numpy as np
import pandas as pd
import pytest
from support import reference, refused, warned, warnings_of

import clusterfx as cfx

COLUMNS = [
    "icc",
    "conf_low",
    "conf_high",
    "var_between",
    "var_within",
    "clusters",
    "size",
    "cv",
    "design_effect",
]


def pilot(clusters=40, seed=0):
    """Between clusters w explains 0.2 of 0.5, and within them x explains 1 of 2."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(clusters), rng.integers(3, 12, clusters))
    w, level = rng.normal(size=(2, clusters))[:, g]
    x, own = rng.normal(size=(2, len(g)))
    y = np.sqrt(0.2) * w + np.sqrt(0.3) * level + x + own
    return pd.DataFrame({"g": g, "t": g % 2, "w": w, "x": x, "y": y})


def test_the_estimate_and_its_interval_are_r_s():
    expected = reference("expected/icc")
    assert len(expected) == 10
    for row in expected.itertuples():
        data = reference(f"data/{row.data}")
        if row.outcome == "died":
            children = data.loc[data.index.repeat(data["children"])]
            data = children.assign(
                died=1 * (children.groupby(level=0).cumcount() < children["deaths"])
            )
        data = data if row.rows == "all" else data.query(row.rows)
        found = cfx.icc(f"{row.outcome} ~ 1 | {row.cluster}", data)
        assert list(found.columns) == COLUMNS
        of_r = [row.icc, row.thd_lower, row.thd_upper, row.var_between, row.var_within]
        of_r += [row.clusters, row.people / row.clusters]
        np.testing.assert_allclose(found.iloc[0, :7], of_r, 1e-8)


def test_adjusted_variances_are_unbiased_and_the_interval_covers():
    found = pd.concat(
        cfx.icc("y ~ t | g + w + x", pilot(14, seed).eval("y = y + 3 * t")) for seed in range(400)
    )
    np.testing.assert_allclose(found[["var_between", "var_within"]].mean(), [0.5, 2], atol=0.04)
    assert 0.92 < ((found["conf_low"] < 0.2) & (found["conf_high"] > 0.2)).mean() < 0.98


def test_what_terms_explain_is_what_power_takes_off():
    found = cfx.icc("y ~ x | g + w", data := pilot(20_000))
    assert list(found.columns) == [*COLUMNS, "r2_people", "r2_clusters"]
    np.testing.assert_allclose(found[["icc", "r2_people", "r2_clusters"]], [[0.2, 0.5, 0.4]], 0.04)
    pd.testing.assert_frame_equal(found, cfx.icc("y ~ 1 | g + w + x", data), rtol=1e-9)

    plan = cfx.power("blocked", difference=0.1, clusters=20_000, **found.attrs["power"])
    fit = cfx.fit("y ~ t + x + w", data, "blocked", cluster="g")
    assert plan["std_error"].item() == pytest.approx(fit.bse.item(), rel=0.02)


def test_the_treatment_s_effect_is_no_part_of_the_correlation():
    data = pilot()
    plain, moved = (cfx.icc("y ~ t | g", own) for own in (data, data.eval("y = y + 9 * t")))
    pd.testing.assert_frame_equal(plain, moved, rtol=1e-9)
    assert "adjusted for the treatment, t" in repr(moved)


def test_a_pilot_s_risk_is_that_of_its_untreated():
    data = pilot().eval("y = y + t > 0")
    risk = cfx.icc("y ~ t | g", data).attrs["power"]["risk"]
    assert risk == pytest.approx(data.query("t == 0")["y"].mean())


def test_order_labels_and_units_change_nothing():
    data = pilot()
    other = data.sample(frac=1, random_state=1).eval("y = 1e9 + 1e3 * y\nx = 5e6 + x / 100")
    other["g"] = "school " + other["g"].astype(str)
    first, second = (cfx.icc("y ~ t | g + x + w", own) for own in (data, other))
    free = [name for name in first if not name.startswith("var_")]
    np.testing.assert_allclose(first[free], second[free], 1e-6)


def test_gaps_are_left_out_and_said():
    data = pilot()
    holed = data.assign(y=data["y"].mask(data["g"] == 3), g=data["g"].mask(data.index % 9 == 0))
    assert warned(lambda: cfx.icc("y ~ 1 | g", holed), "Missing values")
    pd.testing.assert_frame_equal(cfx.icc("y ~ 1 | g", holed), cfx.icc("y ~ 1 | g", holed.dropna()))
    assert not warnings_of(lambda: cfx.icc("y ~ t | g + x", data))


def test_a_negative_estimate_is_reported_and_not_planned_with():
    data = {"g": np.repeat([1, 2, 3], 3), "y": [1, 5, 9, 2, 5, 8.5, 3, 5, 7]}
    assert warned(lambda: cfx.icc("y ~ 1 | g", data), "negative")
    found = cfx.icc("y ~ 1 | g", data)
    assert found["icc"].item() < 0 <= found.attrs["power"]["icc"]


@pytest.mark.parametrize(
    ("formula", "cause"),
    [
        ("y ~ g", "outcome ~ 1 | cluster"),
        ("y ~ 1 + (1 | g)", "outcome ~ 1 | cluster"),
        ("y + x ~ 1 | g", "outcome ~ 1 | cluster"),
        ("y ~ 1 | school", "school"),
        ("y ~ 1 | x", "several people"),
        ("y ~ 1 | I(0 * g)", "several clusters"),
        ("y ~ C(g) | g", "none that names the cluster"),
        ("y ~ I(2 * y) | g", "uses the outcome"),
        ("I(0 * y) ~ 1 | g", "constant"),
        ("rate(t, I(x * x)) ~ 1 | g", "rate_cv"),
    ],
)
def test_a_pilot_that_cannot_tell_is_refused(formula, cause):
    with refused(cause.replace("|", r"\|")):
        cfx.icc(formula, pilot())


def test_the_interval_of_a_rare_outcome_is_doubted():
    assert warned(lambda: cfx.icc("I(y > 2) ~ 1 | g", pilot()), "too narrow")
    assert not warnings_of(lambda: cfx.icc("I(y > 0) ~ 1 | g", pilot()))


def test_the_controls_are_found_as_in_a_fit_and_never_by_their_place_in_the_alphabet():
    data = pilot().eval("y = y + t > 0")
    risk = data.query("t == 0")["y"].mean()
    data["arm"] = np.where(data["t"], "active", "placebo")
    with refused(r"say who is treated: I\(arm == VALUE\)"):
        cfx.icc("y ~ arm | g", data)
    assert cfx.icc("y ~ I(arm == 'active') | g", data).attrs["power"]["risk"] == risk

    data = data.assign(arm=2 - data["t"])
    data.attrs["value_labels"] = {"arm": {1: "Treatment", 2: "Control"}}
    found = cfx.icc("y ~ arm | g", data)
    assert found.attrs["power"]["risk"] == risk
    assert "The risk below is that of those whose arm is" in repr(found)


def test_a_covariate_that_raises_the_variance_between_clusters_raises_the_planned_error():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(4000), 25)
    of_x, level = rng.normal(size=(2, 4000))[:, g]
    own, noise = rng.normal(size=(2, len(g)))
    data = {"g": g, "t": g % 2, "x": 0.4 * of_x + own, "y": 0.6 * own + 0.2 * level + 0.8 * noise}
    assert warned(lambda: cfx.icc("y ~ t | g + x", data), "raise that variance")
    known = cfx.icc("y ~ t | g + x", data).attrs["power"]
    plan = cfx.power("blocked", difference=0.1, clusters=4000, **known)
    fit = cfx.fit("y ~ t + x", data, "blocked", cluster="g")
    assert plan["std_error"].item() == pytest.approx(fit.bse.item(), rel=0.01)
