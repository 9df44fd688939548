"""From the prompt to the paper: printing, scales, balance, tables and figures."""

import inspect
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from support import NUMBERS, clustered, refused

import clusterfx as cfx

DATA = clustered(clusters=200)
LONG = DATA.assign(kind=DATA["kind"] + " households in the far northern hill districts")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def observed(data=DATA, **options):
    return cfx.fit("ill ~ t | g + x", data, "observational", alpha=[0.4, 0.6], **options)


def texts(figure):
    return [text.get_text() for text in figure.findobj(plt.Text)]


@pytest.mark.parametrize(
    "fit",
    [observed(LONG, by="kind"), cfx.datasets.three_arm_trial(seed=1).fit(by="income")],
    ids=["long labels", "arms"],
)
def test_a_table_prints_its_estimates_in_80_columns_and_keeps_its_columns(fit):
    table = fit.effects()
    lines = repr(table).splitlines()
    assert max(map(len, lines)) <= 80
    assert {"estimate", "conf_low", "conf_high"} <= set(lines[0].split())
    assert isinstance(table, pd.DataFrame) and {"alpha", "df"} <= set(table)
    assert "subgroup" not in repr(table[table["subgroup"].isna()])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(table)), table)


def test_a_bare_fit_points_to_its_warnings_and_does_not_repeat_them():
    gappy = DATA.assign(ill=DATA["ill"].shift())
    for fit in (observed(gappy), cfx.fit("ill + y ~ t", gappy, "blocked")):
        for shown in (repr(fit), fit._repr_html_()):
            assert "warned (DataWarning" in shown and "Missing values" not in shown
        assert "Missing values" in str(fit.summary())
    assert "warned" not in repr(cfx.fit("y ~ t", DATA, "blocked"))


def test_a_bare_fit_shows_its_subgroups_or_says_that_it_has_some():
    assert "ate[b]" in repr(cfx.fit("y ~ t", DATA, "blocked", by="kind"))
    assert "By kind there are 2 subgroups" in repr(observed(by="kind"))


def test_tab_finds_the_options():
    assert {"weighting", "cluster", "allocation"} <= set(inspect.signature(cfx.fit).parameters)
    with refused("allocations are alpha="):
        observed(allocations=[0.3])


def test_summary_and_effects_take_their_choices():
    fit = observed()
    assert fit.formula == "ill ~ t | g + x"
    assert fit.effects(effect="overall")["effect"].tolist() == ["overall"] * 2
    text = str(fit.summary(alpha=0.5, reference=0.3, level=0.9))
    assert "overall(0.5, 0.3)" in text and "[0.05" in text and "(0.6" not in text


def test_the_odds_ratio_is_logistic_regressions():
    fit, theirs = cfx.fit("ill ~ t", DATA, "blocked"), smf.logit("ill ~ t", DATA).fit(disp=0)
    ours = fit.effects(scale="odds_ratio").iloc[0]
    assert ours["estimate"] == pytest.approx(np.exp(theirs.params["t"]))
    assert ours["std_error"] == pytest.approx(theirs.bse["t"], rel=2e-3)  # n - 1 against n
    with refused("between 0 and 1"):
        cfx.fit("y ~ t", DATA, "blocked").effects(scale="odds_ratio")


def test_an_arm_that_all_fell_ill_has_no_odds_even_if_its_adjusted_mean_is_under_1():
    t = np.arange(200) % 2
    x = np.random.default_rng(0).normal(size=200) + t
    data = pd.DataFrame({"t": t, "x": x, "ill": 1 * ((t == 1) | (x > 0))})
    fit = cfx.fit("ill ~ t | 1 + x", data, "blocked", adjust="pooled")
    assert fit.means()["estimate"].between(0.1, 0.99).all()
    with refused("between 0 and 1"):
        fit.effects(scale="odds_ratio")


def test_per_multiplies_differences_and_means_and_says_so():
    for fit in (observed(), cfx.datasets.uptake_trial(seed=1).fit()):
        columns = [*NUMBERS, "conf_low", "conf_high"]
        for table in (fit.effects, fit.means):
            np.testing.assert_allclose(table(per=1000)[columns], 1000 * table()[columns])
            assert "per 1,000" in repr(table(per=1000))
        np.testing.assert_allclose(fit.effects(per=1000)["p_value"], fit.effects()["p_value"])
        assert "per 1,000" in str(fit.summary(per=1000))
        assert any("per 1,000" in text for text in texts(fit.plot(per=1000)))
    plain, scaled = (cfx.bootstrap(observed(), reps=5, seed=1, per=per) for per in (1, 10))
    np.testing.assert_allclose(scaled[columns], 10 * plain[columns])
    with refused("per can't apply"):
        observed().effects(scale="ratio", per=1000)


def test_no_table_passes_a_logs_error_for_the_estimates_or_reverses_a_sign():
    fit = observed()
    header, *rows = fit.summary(scale="efficacy").tables[1].data
    assert header[2] == "se of log"
    assert all(float(row[1]) * float(row[3]) >= 0 for row in rows)
    assert "se_of_log" in repr(fit.effects(scale="ratio"))
    both = cfx.compare({"a": fit}, scale="ratio")
    assert "intervals are in brackets" in " ".join(str(both.summary()).split())
    assert "errors of the log ratio" in " ".join(str(both.summary(intervals=False)).split())


def test_a_journals_table_has_its_cells_in_every_format():
    fit = cfx.fit("y ~ t", DATA, "blocked")
    summary = cfx.compare({"<a|b>": fit}).summary(stars=True, digits=2)
    estimate, error = f"{fit.params['ate']:.2f}", f"({fit.bse['ate']:.2f})"
    control = f"{DATA.query('t == 0')['y'].mean():.2f}"
    for text in (
        getattr(summary, f"as_{form}")() for form in ("text", "html", "latex", "markdown")
    ):
        assert all(cell in text for cell in (estimate, error, control, f"{len(DATA):,}"))
    assert f"{estimate}***" in summary.as_text() and "$^{***}$" in summary.as_latex()
    assert r"| &lt;a\|b&gt; |" in summary.as_markdown()
    assert f"  std err,{fit.bse['ate']}" in summary.as_csv()


TWO_STAGE = cfx.assign(clustered(sizes=(6, 14)), cluster="g", alpha=[0.3, 0.7], seed=1)
WHOLE = cfx.assign(DATA.assign(b=DATA["g"] % 7, w=np.exp(DATA["z"])), cluster="g", seed=1)


@pytest.mark.parametrize(
    ("formula", "data", "design", "options"),
    [
        ("{} ~ treat | b", WHOLE, "blocked", {"cluster": "g", "weights": "w"}),
        ("{} ~ treat | b", WHOLE, "blocked", {"cluster": "g", "pooling": "fixed_effects"}),
        ("{} ~ treat | g", WHOLE, "cre_pps", {}),
        ("{} ~ treat | g", TWO_STAGE, "two_stage", {"allocation": "allocation"}),
        ("{} ~ t | g", DATA, "observational", {"estimator": "hajek", "weighting": "count"}),
    ],
)
def test_balance_is_the_designs_own_mean_of_a_covariate(formula, data, design, options):
    data = data.assign(x=100 * data["x"] + 5000).assign(copy=lambda d: d["x"])
    table = cfx.fit(formula.format("y") + " + x", data, design, **options).balance()
    model = " + x" * (design == "observational")
    means = cfx.fit(formula.format("copy") + model, data, design, **options).means()
    both = table.merge(means, on=["treatment", "alpha"], validate="1:1")
    assert len(both) == len(table) > 1
    np.testing.assert_allclose(both["mean"], both["estimate"])
    spread = (table["mean"] - table["target"]) / table["difference"]
    np.testing.assert_allclose(spread, data["x"].std(), rtol=0.15)


@pytest.mark.parametrize(
    "options",
    [{"estimator": "reg"}, {"estimator": "dml"}, {"policy": "correlated"}, {"probability": 0.5}],
    ids=str,
)
def test_every_observational_fit_has_a_balance(options):
    fit = observed(**options)
    raw = fit.balance(0.5)["raw_difference"]
    np.testing.assert_allclose(raw, observed().balance(0.5)["raw_difference"])
    assert raw[0] < -0.1 < 0.1 < raw[1] and "x" in texts(fit.plot("balance"))


def test_compare_draws_each_fits_curves():
    fits, grid = {"ipw": observed(estimator="ipw"), "dr": observed()}, np.linspace(0.3, 0.6, 9)
    both = cfx.compare(fits, alpha=grid, reference=0.45)
    (ax,) = both.plot(effect="overall").axes
    for line, fit in zip(ax.lines, fits.values()):
        np.testing.assert_allclose(
            line.get_ydata(), fit.effects(grid, 0.45, effect="overall")["estimate"]
        )
    assert [ax.get_title() for ax in both.plot("means").axes] == [
        "Untreated",
        "Treated",
        "Everyone",
    ]


@pytest.mark.parametrize(
    "fit", [observed(), cfx.fit("y ~ t", DATA, "blocked")], ids=["curve", "forest"]
)
def test_plots_on_one_ax_take_labels_and_new_colours(fit):
    ax = plt.subplots()[1]
    for label in ("_first", "$second$"):
        fit.plot(effect=fit.effects()["effect"][0], ax=ax, label=label)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_first", "$second$"]
    assert len({line.get_color() for line in ax.get_legend().get_lines()}) == 2


def test_thin_support_is_shaded():
    for low, shaded in ((0.0, True), (0.4, False)):
        fit = cfx.datasets.vaccine_study(seed=1).fit()
        (ax,) = fit.plot(alpha=np.linspace(low, 0.6, 13), effect="direct").axes
        assert bool(ax.patches) == shaded


def test_a_forest_names_its_subgroups_and_marks_what_has_no_interval():
    kind = np.where(DATA.index < 2, "pair", np.where(DATA.index == 2, "one", "rest"))
    data = DATA.assign(kind=kind, t=DATA.index % 2)
    found = texts(cfx.fit("y ~ t", data, "blocked", by="kind").plot())
    assert {"Average effect", "kind: pair (n = 2)", "no interval", "no estimate"} <= set(found)


def test_the_histogram_of_sizes_counts_every_cluster():
    for fit in (observed(), cfx.fit("y ~ treat", WHOLE, "blocked", cluster="g")):
        bars = fit.plot("sizes").axes[0].patches
        assert [bar.get_height() for bar in bars] == DATA.groupby(
            "g"
        ).size().value_counts().sort_index().tolist()
