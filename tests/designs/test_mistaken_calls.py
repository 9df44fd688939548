"""Each check finds its fault, its call cures it, and sound studies hear nothing."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.special import expit
from support import noted, reference, reference_path, refused

import clusterfx as cfx
from validation import faults
from validation.faults import COUNTED, advised, households, with_share
from validation.sameness import studies

OF_DESIGN = ("forgotten_cluster", "arms_as_dummies", "covariate_first", "share_as_a_column")


def doubts(fit):
    return [note for note in fit.notes if "cfx.fit(" in note]


def cured(fit, words, data):
    """The advised fit, of which nothing more is said."""
    after = advised(fit, words, data)
    assert after is not None and not doubts(after)
    return after


def rng(seed=0):
    return np.random.default_rng(seed)


@pytest.mark.parametrize("make", faults.FAULTS, ids=lambda make: make.__name__)
def test_a_fault_is_a_warning_whose_call_ends_it_and_covers_the_truth(make):
    fault = make(rng(), faults.FAULTS[make][-1])
    kind = cfx.DesignWarning if make.__name__ in OF_DESIGN else cfx.AssumptionWarning
    with pytest.warns(kind, match=fault.words):
        fit = fault.fit()
    assert len(doubts(fit)) == 1
    with warnings.catch_warnings():
        warnings.simplefilter("error", cfx.DesignWarning)
        warnings.simplefilter("error", cfx.AssumptionWarning)
        after = cured(fit, fault.words, fault.data)
    distance, _ = faults.against_truth(after, fault)
    assert abs(distance) < 2.5


def test_the_call_keeps_what_else_was_given():
    data = faults.forgotten_cluster(rng(), 20).data.assign(sex=[0, 1] * 250, w=2.0)
    data["treat"] = data["treat"].map({0: 'the "usual"', 1: "new"})
    design = cfx.Blocked(variance="hc2", weights="w")
    given = {"by": ["sex"], "level": 0.9, "control": 'the "usual"', "missing": "raise"}
    fit = cured(cfx.fit("y ~ treat", data, design, **given), "never varies", data)
    meant = cfx.fit(
        "y ~ treat", data, "blocked", cluster="school", variance="hc2", weights="w", **given
    )
    pd.testing.assert_frame_equal(fit.effects(), meant.effects())


def test_every_summary_says_what_is_assumed():
    for name in ("vaccine_study", "two_stage_trial", "blocked_trial", "pps_trial"):
        assert str(getattr(cfx.datasets, name)(seed=1).fit().summary()).count("\nAssumes: ") == 1


def test_sampled_clusters_without_sizes_are_said_to_count_equally():
    data, _ = studies.sampled([20])
    assert noted(cfx.fit("y ~ t | g", data, "cre_pps"), "clusters count equally")
    assert not noted(cfx.fit("y ~ t | g", data, "cre_pps", size="size"), "count equally")
    cfx.fit("y ~ t | g", data, "cre_pps", size="size", sampling="srs", estimator="hajek")


def schools(count=24, pupils=30):
    data = pd.DataFrame({"school": np.repeat(np.arange(count), pupils)})
    data = cfx.assign(
        data.assign(district=data["school"] // 6), cluster="school", block="district", seed=1
    )
    return data.assign(room=data.index // (pupils // 2), y=rng().normal(size=len(data)))


class TestForgottenCluster:
    def named(self, data, formula="y ~ treat", **options):
        notes = [
            note for note in cfx.fit(formula, data, "blocked", **options)._notes if note.remedy
        ]
        return next((note.remedy["cluster"] for note in notes if "cluster" in note.remedy), None)

    def test_the_school_is_named_before_its_rooms_and_its_traits(self):
        data = schools()
        twins = data.query("treat == 1")["school"].unique()[:2]
        data.insert(0, "roll", 100 + data["school"].replace(twins[1], twins[0]))
        assert self.named(data) == "school"
        assert self.named(data, cluster="school") is None

    def test_a_cluster_that_is_too_small_is_found(self):
        assert self.named(schools(60), cluster="room") == "school"

    def test_labels_that_blocks_reuse_are_joined_with_them(self):
        data = schools().drop(columns="room").assign(school=lambda d: d["school"] % 6)
        assert self.named(data, "y ~ treat | district") == "district:school"

    @pytest.mark.parametrize("dtype", [str, "category", float, "Int32", object])
    def test_labels_may_be_of_any_type_or_library(self, dtype):
        data = schools().drop(columns="room").astype({"school": dtype})
        assert self.named(data) == self.named(pl.from_pandas(data)) == "school"

    @pytest.mark.parametrize("order", ["school", "treat", "y"])
    @pytest.mark.parametrize("shape", [(12, 5000), (15_000, 4)])
    def test_a_large_table_may_be_in_any_order(self, order, shape):
        assert self.named(schools(*shape).sort_values(order, kind="stable")) == "school"

    def test_copies_of_the_treatment_and_odd_columns_are_no_clusters(self):
        data = cfx.assign({"b": np.arange(600) // 20}, block="b", seed=1)
        data = data.assign(
            y=rng().integers(9, size=600) + 10 * data["treat"],
            weeks=data["treat"] * (data.index % 12),
            tutor=pd.Series(data.index % 9).where(data["treat"] == 1),
            chance=1 + data["b"] % 5 + 10 * data["treat"],
            lists=[[1]] * 600,
            person=data.index,
        )
        assert self.named(data, "y ~ treat | b") is None

    def test_a_code_for_block_and_arm_is_no_larger_cluster(self):
        data = schools(120).eval("cell = 2 * district + treat")
        assert self.named(data, "y ~ treat | district", cluster="school") is None

    def test_a_few_groups_that_could_be_chance_are_let_be(self):
        data = {"pair": np.arange(16) // 2, "treat": np.arange(16) // 8, "y": np.arange(16.0)}
        assert self.named(data) is None

    def test_a_column_that_varies_beyond_the_screened_rows_is_cleared(self):
        data = schools(120, 100)
        data.loc[300, "treat"] ^= 1
        assert self.named(data.drop(columns="room")) is None


class TestDummies:
    ARM = np.arange(480) % 4
    DATA = pd.DataFrame({"arm": ARM, "a": ARM == 1, "b 2": 1.0 * (ARM == 2), "c": 1 * (ARM == 3)})
    DATA = DATA.assign(x=rng().normal(size=480), y=1 + ARM + rng(1).normal(size=480))

    @pytest.mark.parametrize("first", [DATA["a"], DATA["a"].map({True: "yes", False: "no"})])
    def test_all_the_arms_become_one_treatment(self, first):
        data = self.DATA.assign(a=first, c=np.where(self.DATA["c"], *first[[1, 0]]))
        fit = cured(cfx.fit("y ~ a + `b 2` + x + C(c)", data, "blocked"), "further arms", data)
        np.testing.assert_allclose(
            fit.params, cfx.fit("y ~ arm + x", data, "blocked", control=0).params
        )

    def test_a_dummy_may_be_a_category(self):
        data = self.DATA.astype({"c": "category"}).query("arm != 2")
        assert len(cured(cfx.fit("y ~ a + c", data, "blocked"), "further arms", data).params) == 2

    def test_a_design_of_two_arms_leaves_the_others_out(self):
        data = self.DATA.assign(g=self.DATA.index % 120)
        fit = cured(cfx.fit("y ~ a | g + `b 2` + c", data, "cre_pps"), "further arms", data)
        assert fit.nobs == 240
        other = cfx.fit("y ~ a | g + `b 2` + c", pl.from_pandas(data), "cre_pps")
        assert noted(other, 'from the data, and write cfx.fit("y ~ a | g", data,')

    def test_a_factorial_or_a_rare_trait_is_let_be(self):
        data = self.DATA.assign(t=self.ARM % 2, u=self.ARM // 2, rare=self.DATA.index.isin([0, 2]))
        assert not doubts(cfx.fit("y ~ t + u + rare", data, "blocked"))


class TestObservational:
    def test_a_group_that_predicts_treatment_is_still_found_to_be_a_covariate(self):
        data = households(rng(), [20] * 80, lambda d: 0.8 * d["e"].round(1))
        data = data.assign(age=(45 + 10 * data["e"]).round().astype(int), y=data["x"])
        data["village"] = "v" + data["g"].astype(str)
        for column in ("g", "village"):
            try:
                said = cfx.fit(f"y ~ t | age + {column}", data, **COUNTED).notes[0]
            except cfx.ClusterfxError as error:
                said = str(error)
            assert f'"y ~ t | {column} + age"' in said

    @pytest.mark.parametrize(
        ("terms", "log_odds", "options"),
        [
            ("age", "(age - 40) / 15", {}),
            ("age + I(age < 9) + I(age > 65)", "2 * ((age < 9) | (age > 65)) - 1", {}),
            ("age + frail", "2 * frail - 1", {}),
            ("C(job)", "sin(5 * job)", {}),
            ("age", "sin(age * age)", {"probability": "p"}),
        ],
    )
    def test_a_covariate_that_merely_predicts_treatment_is_no_cluster(
        self, terms, log_odds, options
    ):
        data = pd.DataFrame({"g": np.arange(1000) // 10, "age": rng().integers(80, size=1000)})
        data = data.assign(
            job=data["age"] % 12, frail=~data["age"].between(9, 65), y=rng(2).normal(size=1000)
        )
        data["p"] = expit(data.eval(log_odds))
        data["t"] = rng(1).binomial(1, data["p"])
        data = data.sample(frac=1, random_state=1)
        assert not doubts(cfx.fit(f"y ~ t | g + {terms}", data, **COUNTED, **options))

    def test_a_group_whose_rows_come_together_is_believed(self):
        job = rng().integers(25, size=1600)
        data = pd.DataFrame({"g": np.arange(1600) // 40, "job": job, "y": rng(1).normal(size=1600)})
        data["t"] = rng(2).binomial(1, expit(np.sin(job * job)))
        assert not doubts(cfx.fit("y ~ t | g + C(job)", data, **COUNTED))

    def test_the_cluster_leaves_the_models_formulas_when_it_moves(self):
        data = faults.covariate_first(rng(), 150).data
        fit = cfx.fit("y ~ t | age + g", data, propensity="x + g", **COUNTED)
        assert noted(fit, 'propensity="x + age"') and cured(fit, "put it first", data)

    def test_confounding_that_is_linear_in_size_gets_that_term(self):
        data = households(rng(), rng().integers(3, 30, 600), lambda d: (d["n"] - 16) / 8)
        data["y"] = data["n"] / 8 + data["e"]
        for terms in ("x", "x + log(n)"):
            after = cured(cfx.fit(f"y ~ t | g + {terms}", data, **COUNTED), "Large and", data)
            assert "I(g.groupby(g)" in after.formula and abs(after.tvalues[faults.SPILLOVER]) < 2.5

    @pytest.mark.parametrize(
        "options",
        [{"by": "girl"}, {"outcome": "t * share(t) + x + girl"}, {"propensity": "x + girl"}],
    )
    def test_response_may_follow_any_column_that_the_call_names(self, options):
        data = households(rng(), [10] * 500).eval("y = t * (girl - 0.2) + x + e")
        data["y"] = data["y"].where(rng(1).random(5000) < 0.3 + 0.65 * data["girl"])
        fit = cfx.fit("y ~ t | g + x", data, **COUNTED, **options)
        low, high = cured(fit, "having an outcome", data).confint(level=0.99).iloc[0]
        assert low < 0.3 < high < fit.params.iloc[0]

    def test_selective_response_is_not_taken_for_poor_overlap(self):
        data = households(rng(), [10] * 3000, lambda d: 0.5 * d["x"]).eval("y = e")
        data["y"] = data["y"].where(rng(1).random(len(data)) < expit(1.5 * data["x"]))
        assert not noted(cfx.fit("y ~ t | g + x", data, **COUNTED), "mean weight")

    @pytest.mark.parametrize(
        ("column", "function"),
        [
            ("1 - share", "share(t)"),
            ("share * (n - 1)", "count(t)"),
            ("(share * (n - 1) + t) / n", "coverage(t)"),
        ],
    )
    def test_any_exposure_is_found_among_the_covariates(self, column, function):
        data = households(rng(), rng().integers(1, 15, 150)).eval("y = share + e")
        data["mine"] = data.eval(column).round(2).mask(data["n"] == 1, 0)
        fit = cfx.fit("y ~ t | g + x + mine", data, **COUNTED)
        assert noted(fit, f"'mine' is {function}")
        assert cured(fit, "by its values", data).formula == "y ~ t | g + x"

    def test_an_exposure_that_separates_is_named_in_the_error(self):
        data = households(rng(), [2] * 200).eval("y = e").eval("both = share + t")
        with refused(r"'both' is coverage\(t\).*Separation"):
            cfx.fit("y ~ t | g + both", data, **COUNTED)

    def test_a_size_that_goes_with_the_count_is_no_exposure(self):
        data = households(rng(), rng().lognormal(4, 1, 60).astype(int) + 2)
        data = data.assign(t=rng(1).binomial(1, 0.5, len(data)), y=data["e"])
        assert not doubts(cfx.fit("y ~ t | g + n", data, **COUNTED))

    @pytest.mark.parametrize(
        ("group", "options"),
        [
            ("`the village`", {"estimator": "reg"}),
            ("a:b", {"estimator": "ipw", "propensity": "x"}),
            ("C(kind)", {}),
            ("kind", {"outcome": "t + share(t) + x"}),
        ],
    )
    def test_the_term_for_size_suits_any_group_and_model(self, group, options):
        data = faults.size_confounds(rng(), 200).data
        g = data["g"]
        data = data.assign(a=g // 7, b=g % 7, kind=g.astype(str).astype("category"))
        data = data.rename(columns={"g": "the village"})
        fit = cfx.fit(f"y ~ t | {group} + x", data, "observational", alpha=[0.4, 0.6], **options)
        after = cured(fit, "Large and small", data)
        assert abs(after.tvalues[faults.SPILLOVER]) < 2.5

    def test_size_must_go_with_both_treatment_and_outcome_and_be_in_no_model(self):
        data = faults.size_confounds(rng(), 200).data
        sound = households(rng(), rng().integers(3, 30, 200))
        for own, options in (
            (data.eval("y = x + e"), {}),
            (data, {"propensity": "x + log(n)"}),
            (sound.assign(y=np.log(sound["n"]) + sound["e"]), {}),
        ):
            assert not noted(cfx.fit("y ~ t | g + x", own, **COUNTED, **options), "Large and small")

    @pytest.mark.parametrize(
        "options", [{"estimator": "hajek"}, {"estimator": "reg"}, {"policy": "correlated"}]
    )
    def test_selective_response_is_cured_from_any_estimator(self, options):
        data = faults.selective_response(rng(), 400).data
        fit = cfx.fit("y ~ t | g + x", data, "observational", alpha=[0.4, 0.6], **options)
        low, high = cured(fit, "having an outcome", data).confint(level=0.99).iloc[0]
        assert low < 0.3 < high

    def test_selective_response_is_let_be_where_the_model_allows_for_it(self):
        data = faults.selective_response(rng(), 400).data
        assert not doubts(cfx.fit("y ~ t | g + x", data, estimator="dr_wls", **COUNTED))
        data["y"] = (data["x"] + data["e"] > 0.5).where(data["y"].notna()).astype(float)
        assert not doubts(cfx.fit("y ~ t | g + x", data, **COUNTED))

    @pytest.mark.parametrize(
        ("options", "advice"),
        [
            ({"random_intercept": False}, "differ in keenness"),
            ({"probability": 0.5}, 'estimator="reg"'),
        ],
    )
    def test_counts_that_vary_more_than_the_propensity_allows_are_found(self, options, advice):
        data = households(rng(), [20] * 200).eval("y = e")
        fit = cfx.fit("y ~ t | g + x", data, **COUNTED, **options)
        assert noted(fit, advice) and cured(fit, "doesn't fit", data)

    def test_a_quota_and_clusters_with_no_access_are_found(self):
        data = households(rng(), [10] * 300).eval("y = e")
        quota = data.assign(t=data.groupby("g")["x"].rank() > 5)
        cut_off = with_share(data.assign(t=data["t"] * (data["g"] % 4 > 0)))
        for own in (quota, cut_off):
            assert noted(cfx.fit("y ~ t | g", own, **COUNTED), "doesn't fit the clusters' counts")


@pytest.mark.parametrize("design", ["blocked", "cre_pps", "observational"])
def test_no_check_stumbles_on_how_a_column_is_stored(design):
    data = households(rng(), [6] * 40).eval("y = e").sample(frac=1, random_state=1)
    data["t"] = data["g"] % 2 if design == "cre_pps" else data.groupby("g").cumcount() % 2
    data["job"] = data.index % 30
    plain = data.assign(girl=data["girl"].mask(data.index == 3))
    odd = plain.assign(girl=(data["girl"] == 1).astype("bool[pyarrow]").mask(data.index == 3))
    for dtype in (">i4", ">f8"):
        odd[f"unused {dtype}"] = data["g"].to_numpy().astype(dtype)
    fits = [cfx.fit("y ~ t | g + girl + job", d, design, missing="indicator") for d in (plain, odd)]
    np.testing.assert_allclose(*(fit.params for fit in fits))
    with refused("can't be labels"):
        cfx.fit("y ~ t | g + lists", data.assign(lists=[[1]] * len(data)), design)


def test_a_design_may_be_a_class_of_ones_own():
    class InSchools(cfx.Blocked):
        def __init__(self, column):
            super().__init__(cluster=column)

    assert noted(cfx.fit("y ~ treat", schools(60), InSchools("room")), 'cluster="school"')


REAL = [
    ("vaccinesim", "Y ~ A | group + X1 + X2", {"participation": "B", "randomization": 2 / 3}),
    ("toy_data", "Outcome ~ Treatment | Cluster_ID + Age + Distance", {}),
    ("star_kindergarten", "math ~ small | school + gender + free_lunch", {"design": "blocked"}),
    ("school_trial", "y ~ treat | district + x_pupil", {"design": "blocked", "cluster": "school"}),
    ("ghana_bednets", "deaths ~ bednet + sex", {"design": "blocked", "cluster": "cluster"}),
    ("cgd", "event ~ treated | centre", {"design": "blocked"}),
    ("rats", "event ~ treated | litter", {"design": "blocked"}),
    ("retinopathy", "event ~ treated | patient", {"design": "blocked"}),
]


@pytest.mark.parametrize(("name", "formula", "options"), REAL, ids=[own[0] for own in REAL])
def test_reference_data_that_are_rightly_described_hear_nothing(name, formula, options):
    data = reference(f"data/{name}")
    assert not doubts(cfx.fit(formula, data, **{"design": "observational"} | options))


@pytest.mark.parametrize("blocks", ["", " | pair"])
def test_angrist_and_lavys_schools_are_found(blocks):
    path = reference_path("studies/base01.dta")
    fit = cfx.fit(f"zakaibag ~ treated{blocks}", path, "blocked")
    assert noted(fit, 'cluster="school_id"') and cured(fit, "never varies", path)
