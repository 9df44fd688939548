"""Axes that suit what they show, and text that stays inside the figure."""

import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import DESIGNS, clustered, followed_study

import clusterfx as cfx

LONG = "WEEKLY_HOUSEHOLD_MEDICAL_SPENDING_AT_MONTH_TWELVE"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("design", DESIGNS)
def test_ratios_are_on_a_log_axis_with_plain_numbers(design):
    data, terms, options = followed_study(design)
    fit = cfx.fit(f"y3 ~ {terms}", data, **options)
    for scale, expected in {"ratio": "log", "odds_ratio": "log", "efficacy": "linear"}.items():
        axes = fit.plot(scale=scale).axes[0]
        axis = axes.yaxis if design == "observational" else axes.xaxis
        assert axis.get_scale() == expected
        if expected == "log":
            assert "1" in [label.get_text() for label in axis.get_ticklabels()]


@pytest.mark.parametrize("design", DESIGNS)
def test_no_title_is_clipped(design):
    data, terms, options = followed_study(design)
    data = data.rename(columns={"y2": LONG}).assign(kind=data["kind"] + " OF THE NORTHERN HILLS")
    fit = cfx.fit(f"{LONG} ~ {terms} + kind", data, **options, by="kind")
    several = cfx.fit(f"{LONG} + y1 ~ {terms}", data, **options)
    figures = [fit.plot(), fit.plot("means"), fit.plot("balance"), several.plot()]
    if design == "observational":
        figures += [fit.plot("sensitivity"), fit.plot(effect=["direct", "indirect"])]
    for figure in figures:
        figure.draw_without_rendering()
        for axes in figure.axes:
            for text in (axes.title, axes.xaxis.label, axes.yaxis.label, *figure.legends):
                box = text.get_window_extent()
                assert not box.width or figure.bbox.padded(1).count_contains(box.corners()) == 4, (
                    text
                )


@pytest.mark.parametrize("extra_takers", [1, 14])
def test_a_runaway_interval_leaves_the_others_readable(extra_takers):
    rng = np.random.default_rng(0)
    offer, place = np.tile([0, 1], 1000), np.arange(2000) // 2
    took = 1 * (place < 15 * (extra_takers == 1) + extra_takers * offer)
    data = {"offer": offer, "took": took, "y": 0.3 * offer + rng.normal(size=2000)}
    fit = cfx.fit("y ~ offer", data, "blocked", uptake="took")
    plain, complier = (row for _, row in fit.effects().iterrows())
    assert np.isinf(complier["conf_high"]) == (extra_takers == 1)
    (axes,) = fit.plot().axes
    assert plain["conf_high"] - plain["conf_low"] > 0.3 * np.ptp(axes.get_xlim())
    (words,) = (text.get_text() for text in axes.texts)
    assert words.startswith(f"estimate {complier['estimate']:.3g}, ")
    assert words.endswith(
        "unbounded interval" if extra_takers == 1 else f"{complier['conf_high']:.3g}"
    )


def test_a_band_that_runs_away_leaves_the_curve_readable():
    fit = cfx.fit("y ~ t | g", clustered(clusters=200), "observational")
    curve = cfx.compare({"a": fit}, alpha=np.linspace(0.3, 0.6, 7)).query("effect == 'direct'")
    usual = curve.plot().axes[0].get_ylim()
    curve.loc[curve.index[3], ["conf_low_a", "conf_high_a"]] = [-1e4, 1e4]
    (axes,) = curve.plot().axes
    assert axes.get_ylim() == pytest.approx(usual)
    assert any("run off" in text.get_text() for text in axes.texts)


def test_a_ratio_of_0_is_named_and_not_lost():
    data = clustered(clusters=200)
    data.loc[(data["kind"] == "b") & (data["t"] == 1), "ill"] = 0
    figure = cfx.fit("ill ~ t", data, "blocked", by="kind").plot(scale="ratio")
    figure.savefig(io.BytesIO())
    assert len(figure.axes[0].texts) == 1 and figure.axes[0].get_xlim()[0] > 0.1


@pytest.mark.parametrize("design", ["blocked", "observational"])
@pytest.mark.parametrize("scales", [("ratio", "difference"), ("difference", "ratio")])
def test_a_difference_that_shares_axes_with_a_ratio_is_not_cut_off(design, scales):
    data, terms, options = followed_study(design)
    fit = cfx.fit(f"I(1 - y3) ~ {terms}", data, **options)
    _, ax = plt.subplots()
    effect = "ate" if design == "blocked" else "direct"
    for scale in scales:
        fit.plot(ax=ax, scale=scale, effect=effect)
    low, high = ax.get_xlim() if design == "blocked" else ax.get_ylim()
    assert low < fit.effects().query("effect == @effect")["conf_low"].min() < 0 and high > 1
