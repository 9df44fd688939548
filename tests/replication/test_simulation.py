import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import clustered, refused, warnings_of

import clusterfx as cfx
from clusterfx.replication import replicates


def generate(rng):
    return pd.DataFrame({"t": [0, 1] * 20, "y": 5 + rng.normal(size=40) + [0, 0.6] * 20})


def analyse(data):
    return cfx.fit("y ~ t", data, "blocked")


def test_monte_carlo_reports_what_theory_says_of_a_t_test():
    row = cfx.monte_carlo(generate, analyse, truth={"ate": 0.6}, reps=800, seed=1).iloc[0]
    error = np.sqrt(2 / 20)
    power = stats.nct.sf(stats.t.isf(0.025, 38), 38, 0.6 / error)
    expected = {
        "bias": 0,
        "sd": error,
        "rmse": error,
        "std_error": error * 0.9934,
        "coverage": 0.95,
        "power": power,
    }
    for name, value in expected.items():
        assert abs(row[name] - value) < 3 * row[f"{name}_mcse"] < 0.06
    assert (row.reps, row.failed) == (800, 0)


def test_truth_may_be_a_number_a_table_or_the_studys_own():
    def run(**options):
        return cfx.monte_carlo(generate, analyse, reps=5, seed=1, **options)

    pd.testing.assert_frame_equal(
        run(truth=0.6), run(truth=pd.DataFrame({"effect": ["ate"], "truth": 0.6}))
    )
    assert run()[["bias", "coverage"]].isna().all(axis=None)
    assert run()[["sd", "power"]].notna().all(axis=None)
    with refused("Did you mean 'ate'"):
        run(truth={"ates": 1})
    own = cfx.monte_carlo(
        lambda rng: cfx.datasets.two_stage_trial(seed=rng),
        lambda data: cfx.fit("score ~ treat | village", data, "two_stage", by="language"),
        reps=3,
        seed=0,
    )
    assert own.bias.notna().all()


def test_power_on_the_ratio_scale_is_against_1():
    ratio, difference = (
        cfx.monte_carlo(
            generate, lambda d, s=s: analyse(d).effects(scale=s), reps=40, seed=1
        ).power[0]
        for s in ("ratio", "difference")
    )
    assert abs(ratio - difference) <= 0.05


def test_failed_replicates_are_counted_and_reported():
    tables = []

    def fragile(data):
        return analyse(data if data.y[0] > 5 else data[:0])

    (message,) = warnings_of(
        lambda: tables.append(cfx.monte_carlo(generate, fragile, reps=30, seed=1))
    )
    assert 5 < tables[0].failed[0] == 30 - tables[0].reps[0]
    assert message.startswith(f"{tables[0].failed[0]} of 30")
    assert "it is empty" in message
    with refused("30 of 30 .*ZeroDivisionError"):
        cfx.monte_carlo(generate, lambda data: 1 / 0, reps=30)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimator": "dr_picov"},
        {"policy": "correlated"},
        {"weighting": "count", "average": "individuals"},
        {"estimator": "dr_wls", "outcome": "t + I(x * share(t))"},
    ],
    ids=str,
)
def test_a_replicate_is_a_fresh_fit_on_the_drawn_clusters(options):
    data = clustered()
    data.loc[::8, "y"] = np.nan
    options |= {"design": "observational", "alpha": [0.4, 0.6], "by": "kind"}
    analysis = cfx.fit("y ~ t | g + x", data, **options)._tables.analysis
    means = analysis.resampler()((0.4, 0.6), np.random.default_rng(0))
    labels = analysis.sample.labels[np.random.default_rng(0).integers(60, size=60)]
    drawn = pd.concat([data[data.g == g].assign(g=i) for i, g in enumerate(labels)])
    fresh = cfx.fit("y ~ t | g + x", drawn, **options).means()
    np.testing.assert_allclose(means[~np.isnan(means)], fresh.estimate, 1e-6)


@pytest.mark.parametrize("scale", ["difference", "ratio"])
def test_the_bootstraps_ends_are_order_statistics_of_its_replicates(scale, monkeypatch):
    draws, run = [], replicates.run

    def keeping(*arguments):
        draws.extend(run(*arguments))
        return draws

    monkeypatch.setattr(replicates, "run", keeping)
    fit = cfx.fit("y ~ t | g", clustered(), "observational", estimator="hajek", probability=0.5)
    table = cfx.bootstrap(fit, reps=39, seed=1, scale=scale, level=0.9)
    ends = np.sort(draws, axis=0)[[1, -2]].T
    np.testing.assert_allclose(table["std_error"], pd.DataFrame(draws).std())
    np.testing.assert_allclose(
        table[["conf_low", "conf_high"]], np.exp(ends) if scale == "ratio" else ends
    )
    assert table["reps"].eq(39).all() and table["failed"].eq(0).all()


def test_bootstrap_errors_are_near_the_sandwichs():
    fit = cfx.datasets.vaccine_study(seed=1).fit()
    for scale in ("difference", "efficacy"):
        table = cfx.bootstrap(fit, reps=199, seed=1, scale=scale)
        sandwich = fit.effects(scale=scale).query("alpha != reference")
        np.testing.assert_allclose(table.estimate, sandwich.estimate)
        np.testing.assert_allclose(table.std_error, sandwich.std_error, rtol=0.2)
        assert (
            np.abs(table.conf_low.to_numpy() - sandwich.conf_low) < 0.7 * sandwich.std_error
        ).all()
    with refused("only for observational"):
        cfx.bootstrap(analyse(generate(np.random.default_rng(0))))


def both(n_jobs):
    fit = cfx.fit("y ~ t | g + x", clustered(), "observational")
    return pd.concat(
        [
            cfx.monte_carlo(generate, analyse, truth=0.6, reps=12, seed=3, n_jobs=n_jobs),
            cfx.bootstrap(fit, reps=12, seed=3, n_jobs=n_jobs),
        ]
    )


def test_numbers_are_the_same_for_any_number_of_jobs():
    pd.testing.assert_frame_equal(both(1), both(2), check_exact=True)


def test_numbers_are_the_same_on_a_dask_cluster():
    from dask.distributed import Client, LocalCluster

    where = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **where) as cluster,
        Client(cluster) as client,
    ):
        with joblib.parallel_config(backend="dask"):
            found = both(-1)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0
    pd.testing.assert_frame_equal(found, both(1), check_exact=True)


def test_monte_carlo_never_judges_ratios_against_differences_and_takes_a_given_truth():
    def generate(rng):
        return cfx.datasets.vaccine_study(60, seed=rng)

    def fit(data):
        formula = "infected ~ vaccinated | village + age"
        return cfx.fit(formula, data, "observational", alpha=[0.3, 0.6], estimator="reg")

    with pytest.warns(cfx.ClusterfxWarning, match="give truth="):
        ratios = cfx.monte_carlo(generate, lambda d: fit(d).effects(scale="ratio"), reps=3, seed=1)
    assert ratios[["truth", "coverage"]].isna().all(axis=None)
    given = cfx.monte_carlo(generate, fit, truth={"direct": -0.15}, reps=3, seed=1)
    assert (given.query("effect == 'direct'")["truth"] == -0.15).all()
