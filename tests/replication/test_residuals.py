"""Randomization tests on residuals and to one side, and what they warn of."""

import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats
from support import refused, warnings_of

import clusterfx as cfx
from clusterfx.replication import tester
from validation.sameness import studies

RESULT = ["statistic", "p_value", "conf_low", "conf_high"]
ALTERNATIVES = ["two-sided", "greater", "less"]


def run(fit, **options):
    return cfx.randomization_test(fit, **{"reps": 199, "seed": 1} | options)


@pytest.mark.parametrize("options", [{}, {"variance": "small_sample"}], ids=str)
def test_it_is_the_test_of_the_residuals_as_an_outcome(options):
    data = studies.blocked([7, 8, 11, 2, 2, 2], (2, 14))
    data["left"] = smf.wls("I(y - 0.4 * t) ~ C(b) + x + c", data, weights=data["w"]).fit().resid
    design = {"design": "blocked", "cluster": "g", "weights": "w"}
    fit = cfx.fit("y ~ t | b + x + c", data, **design, **options)
    plain = cfx.fit("left ~ t | b", data, **design)
    found = run(fit, statistic="residual", null=0.4, reps=39)
    np.testing.assert_allclose(found[RESULT[:2]], run(plain, reps=39)[RESULT[:2]])
    np.testing.assert_allclose(found["estimate"], fit.params)


@pytest.mark.parametrize("design", ["blocked", "cre_pps", "two_stage"])
def test_a_subgroups_test_ignores_the_outcomes_of_the_others(design):
    data = studies.blocked([4] * 6, (6, 10))
    data["rich"] = data["g"] % 3 == 0
    formula, options = "y ~ t | b + x", {"cluster": "g"}
    if design == "cre_pps":
        formula = "y ~ t | g + x"
        options = {"strata": "b", "population": dict.fromkeys(data["b"], 9000)}
    if design == "two_stage":
        data = studies.two_stage(12).assign(rich=lambda d: d["kind"] == "a")
        formula, options = "y ~ t | g + x", {"allocation": "arm"}
    found = []
    for gain in (0, 50):
        own = data.assign(y=data["y"] + gain * data["rich"] * data["t"] * (1 + data["x"]))
        fit = cfx.fit(formula, own, design, by="rich", **options)
        table = run(fit, statistic="residual", reps=19)
        found.append(table.query("subgroup == False and effect in ['ate', 'direct']"))
    assert found[0]["statistic"].notna().any()
    pd.testing.assert_series_equal(*(table["statistic"] for table in found))


def test_the_subgroups_average_is_tested_on_everyones_residuals():
    data = studies.blocked([40])
    data["left"] = smf.ols("y ~ x + c", data).fit().resid
    adjusted, plain = (
        cfx.fit(f, data, "blocked", by="area") for f in ("y ~ t | b + x + c", "left ~ t")
    )
    found = run(adjusted, statistic="residual", reps=19)["statistic"]
    np.testing.assert_allclose(found[:2], run(plain, reps=19)["statistic"][:2])


def test_a_given_theta_is_not_taken_from_residuals_which_have_no_level():
    data, frame = studies.sampled([24])
    options = {"sampling": "srs", "estimator": "des_raj", "size": "size", "frame": frame}
    fits = [cfx.fit("y ~ t | g + x", data, "cre_pps", theta=t, **options) for t in (0, 50)]
    pd.testing.assert_frame_equal(*(run(one, statistic="residual")[RESULT] for one in fits))


def test_an_estimate_outside_its_own_interval_is_explained():
    """In pairs, a sampled trial's fit can't use a trait of clusters, and the test can."""
    data = studies.blocked([2] * 12, (6, 10))
    data["y"] += 30 * data["c"]
    options = {"strata": "b", "population": dict.fromkeys(data["b"], 9000)}
    fit = cfx.fit("y ~ t | g + c", data, "cre_pps", **options)
    with pytest.warns(cfx.DesignWarning, match="lies outside the test's interval"):
        run(fit, statistic="residual")


def assert_uniform(p_values):
    """Over all assignments, each p-value is the share that are no greater."""
    p_values = np.array(p_values)
    np.testing.assert_allclose((p_values[:, None] >= p_values - 1e-12).mean(axis=1), p_values)
    assert p_values.min() < 0.1


@pytest.mark.parametrize("alternative", ALTERNATIVES)
@pytest.mark.parametrize("design", ["blocked", "cre_pps", "two_stage"])
def test_by_enumeration_it_has_its_level(design, alternative):
    """Seven clusters, three of which have the treatment, or the higher coverage."""
    data = studies.blocked([7], (4, 5)).sort_index()
    place = data.groupby("g").cumcount()
    p_values = []
    for chosen in itertools.combinations(range(7), 3):
        arm = 1 * data["g"].isin(chosen)
        data = data.assign(arm=arm, t=arm, outcome=data["y"] + 3 * data["c"] + 1.5 * arm)
        formula, options = "outcome ~ t | g + x + c", {}
        if design == "blocked":
            formula, options = "outcome ~ t | b + x + c", {"cluster": "g"}
        if design == "two_stage":
            data["t"], options = 1 * (place <= 2 * arm), {"allocation": "arm"}
        fit = cfx.fit(formula, data, design, **options)
        found = run(fit, statistic="residual", null=1.5, alternative=alternative, reps=35)
        assert found["exact"].iloc[-1]
        p_values.append(found["p_value"].iloc[-1])
    assert_uniform(p_values)


def test_by_enumeration_a_direct_effects_test_has_its_level():
    data = studies.two_stage(4, (4, 5), (0.5, 0.25)).sort_index()
    p_values = []
    for first, second in itertools.product(itertools.combinations(range(4), 2), repeat=2):
        data.loc[data["arm"] == 0.5, "t"] = np.isin(range(8), [*first, *np.add(second, 4)]) * 1
        fit = cfx.fit("I(y + 2 * t) ~ t | g + x", data, "two_stage", allocation="arm")
        p_values.append(run(fit, statistic="residual", null=2, reps=36)["p_value"][1])
    assert_uniform(p_values)


def test_across_arms_the_residuals_have_the_fits_power_and_the_others_say_what_they_ignore():
    data = studies.two_stage(40)
    data["y"] += 8 * data["c"] + 2 * data["arm"]
    fit = cfx.fit("y ~ t | g + c", data, "two_stage", allocation="arm")
    assert run(fit, statistic="residual").query("effect != 'direct'")["p_value"].max() < 0.02
    assert not warnings_of(lambda: run(fit, statistic="residual"))
    with pytest.warns(cfx.DesignWarning, match='ignore the covariates.*statistic="residual"'):
        found = run(fit, reps=19)
    assert "ignore the covariates" in " ".join(found.attrs["remarks"])
    shuffled = cfx.fit("ill ~ t | g + x", data.sample(frac=1), "two_stage", allocation="arm")
    ordered = cfx.fit("ill ~ t | g + x", data, "two_stage", allocation="arm")
    pd.testing.assert_frame_equal(*(run(one, statistic="residual") for one in (shuffled, ordered)))


@pytest.mark.parametrize("alternative", ALTERNATIVES[1:])
def test_a_one_sided_test_is_scipys(alternative):
    data = studies.blocked([11]).assign(y=lambda d: d["y"].round())
    found = run(cfx.fit("y ~ t", data, "blocked"), alternative=alternative, reps=999).iloc[0]
    arms = [data["y"][data["t"] == t] for t in (1, 0)]
    method = stats.PermutationMethod(n_resamples=999)
    theirs = stats.ttest_ind(*arms, equal_var=False, alternative=alternative, method=method)
    np.testing.assert_allclose(found[RESULT[:2]].tolist(), [theirs.statistic, theirs.pvalue])


@pytest.mark.parametrize("level", [0.9, 0.51])
@pytest.mark.parametrize(("alternative", "side"), [("greater", 1), ("less", -1)])
def test_a_one_sided_interval_ends_where_the_test_turns(alternative, side, level):
    """The offer lowers `shunned`, so a greater effect of that lowers the offer's."""
    data = studies.blocked([60, 60]).assign(shunned=lambda d: 1 - d["took"])
    fit = cfx.fit("y ~ t | b + x", data, "blocked", uptake="shunned", level=level)
    options = {"statistic": "residual", "alternative": alternative}
    assert not warnings_of(lambda: run(fit, **options))
    for row, limits in enumerate(run(fit, **options)[RESULT[2:]].to_numpy()):
        limit, endless = limits[::side]
        assert endless == side * np.inf
        outside, inside = (
            run(fit, null=limit + side * step, **options)["p_value"][row] for step in (-1e-6, 1e-6)
        )
        assert outside <= 1 - level + 1e-9 < inside
    with refused("alternative='larger' is not one of"):
        run(fit, alternative="larger")


@pytest.mark.parametrize("values", [(0, 1), (1, 2)])
@pytest.mark.parametrize(("events", "warns"), [(9, True), (10, False), (91, True)])
def test_an_outcome_of_two_values_has_an_approximate_interval(values, events, warns):
    place = np.arange(200) // 2
    data = {"t": np.arange(200) % 2, "y": np.take(values, place < np.tile([50, events], 100))}
    fit = cfx.fit("y ~ t", data, "blocked")
    assert "only approximate" in run(fit).attrs["remarks"][-1]
    assert bool(warnings_of(lambda: run(fit))) == warns


def test_a_long_run_names_the_quick_statistic_before_it_starts(monkeypatch):
    class StartedError(Exception):
        pass

    def start(*_):
        raise StartedError

    monkeypatch.setattr(tester.Tester, "test", start)
    data = studies.blocked([200, 200])
    fit = cfx.fit("y ~ t | b + x", data, "blocked", variance="small_sample")
    said = pytest.warns(cfx.DesignWarning, match='will take about .*"residual" is exact too')
    with said, pytest.raises(StartedError):
        run(fit, reps=1_000_000)
    monkeypatch.undo()
    assert not warnings_of(lambda: run(fit, reps=39))
