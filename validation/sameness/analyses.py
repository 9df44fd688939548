"""The analyses to compare. They use public names only, and so run on any release."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from validation.common import reference
from validation.sameness import studies

Options = dict[str, object]


@dataclass(frozen=True)
class Case:
    """`extras` name the slower results to take too: "draws", "bootstrap" or "bands"."""

    study: str
    data: pd.DataFrame
    formula: str
    design: str
    options: Options
    extras: tuple[str, ...] = field(default=())

    @property
    def name(self) -> str:
        shown = {k: "a table" if hasattr(v, "columns") else v for k, v in self.options.items()}
        return f"{self.design}, {self.study}: {self.formula}, {shown}"


def cases() -> list[Case]:
    return [*_real(), *_observational(), *_two_stage(), *_blocked(), *_sampled()]


def _real() -> Iterator[Case]:
    """The README's analysis among others, if the reference data are there."""
    readme = {"weighting": "count", "alpha": [0.3, 0.6]}
    if (india := reference("data/india_insurance")) is not None:
        formula = "Y ~ D | id + Z + C(DistrictId)"
        yield Case("india", india, formula, "observational", readme, ("bands",))
        options = {"allocation": "A", "uptake": "D"}
        yield Case("india", india, "Y ~ Z | id", "two_stage", options)
    if (vaccines := reference("data/vaccinesim")) is not None:
        for options in (readme, {}, {"policy": "correlated"}):
            formula = "Y ~ A | group + X1 + X2"
            yield Case("vaccinesim", vaccines, formula, "observational", options, ("bands",))


def _observational() -> Iterator[Case]:
    data = studies.observational()

    def case(column: str, *extras: str, **options: object) -> Case:
        formula = f"{column} ~ t | g + x + c"
        options = {"alpha": [0.4, 0.6], **options}
        return Case("small", data, formula, "observational", options, extras)

    for estimator in ("dr", "ipw", "hajek", "reg", "dr_wls", "dr_picov"):
        yield case("ill", "bootstrap", estimator=estimator)
        yield case("gaps", estimator=estimator, by="some", variance="small_sample")
        yield case("y", estimator=estimator, by="area", variance="naive", average="individuals")
        yield case("ill", "bands", estimator=estimator, weighting="count", by="kind")
        yield case("gaps", estimator=estimator, weighting="count", variance="sandwich")
        yield case("y", estimator=estimator, probability="p", alpha=[0, 0.5, 1])
        yield case("y", estimator=estimator, participation="joined", randomization=0.7)
        yield case("visits", estimator=estimator, family="poisson", variance="small_sample")
    for variance, weighting in itertools.product(
        ("sandwich", "small_sample", "naive"), ("vector", "count")
    ):
        yield case("gaps", policy="correlated", variance=variance, weighting=weighting, by="area")
    for model in ("t * count(t) * x", "t + I(x * share(t)) + coverage(t)", "t * level * share(t)"):
        yield case("ill", outcome=model, propensity="x", variance="small_sample")
        yield case("y", outcome=model, random_intercept=False, variance="small_sample")
    yield case("rare", alpha=0.05)
    yield case("ill", estimator="dml", folds=2, by="area")
    yield case("gaps", estimator="dml", folds=2, repeats=2, propensity="x", weighting="vector")
    yield case("y", "bootstrap", estimator="dml", propensity="x", outcome="t + share(t) + x")
    yield case("y", estimator="dml", folds=2, probability=0.5, average="individuals")
    large = studies.observational(24, (30, 90))
    for options in ({"weighting": "count"}, {"by": "kind"}, {"estimator": "ipw"}):
        options = {"missing": "indicator", **options}
        yield Case("large", large, "ill ~ t | g + holes", "observational", options)


def _two_stage() -> Iterator[Case]:
    trials = {
        "two arms": studies.two_stage(),
        "pure arms": studies.two_stage(20, arms=(0, 0.3, 0.6, 1)),
        "households": studies.two_stage(60, (1, 6), (0, 0.5)),
        "tiny": studies.two_stage(5),
    }
    estimators = [
        {"estimator": estimator, "average": average}
        for estimator in ("ht", "hajek", "natural")
        for average in ("clusters", "individuals")
    ]
    for (name, data), chosen in itertools.product(trials.items(), estimators):
        for formula, options, extras in (
            ("y ~ t | g", {}, ("draws", "bands") if name == "two arms" else ()),
            ("gaps ~ t | g + holes + c", {"by": "some"}, ()),
            ("ill ~ t | g", {"by": "area", "uptake": "took"}, ()),
        ):
            options = {"allocation": "arm", **chosen, **options}
            yield Case(name, data, formula, "two_stage", options, extras)
    for formula, options in (
        ("y ~ t | g", {"variance": "conservative", "reference": 0.7, "uptake": "took"}),
        ("gaps ~ t | g + x", {"by": "area"}),
        ("rare ~ t | g", {"allocation": None}),
    ):
        options = {"allocation": "arm", **options}
        yield Case("two arms", trials["two arms"], formula, "two_stage", options, ("draws",))


def _blocked() -> Iterator[Case]:
    trials = {
        "people": (studies.blocked([31, 40, 25]), {}),
        "thin blocks": (studies.blocked([2, 2, 3, 2, 2, 9, 24, 1]), {}),
        "one thin block": (studies.blocked([3, 30]), {}),
        "clusters": (studies.blocked([7, 8, 11], (2, 14)), {"cluster": "g"}),
        "pairs": (studies.blocked([2] * 11, (3, 12)), {"cluster": "g"}),
        "three arms": (studies.blocked([40, 35, 3, 3, 3, 2], arms=3), {"control": 0}),
        "four arms": (studies.blocked([13, 14], (2, 9), 4), {"control": 1, "cluster": "g"}),
    }
    variances = ("design", "small_sample", "hc1", "hc2")
    for (name, (data, own)), variance in itertools.product(trials.items(), variances):
        for formula, options in (
            ("y ~ t | b", {}),
            ("gaps ~ t | b + holes + c", {"by": "some", "weights": "w"}),
            ("ill ~ t | b + x", {"by": "area", "pooling": "fixed_effects"}),
            ("y ~ t | b + x + level", {"adjust": "interacted", "by": "area"}),
        ):
            extras = ("draws",) * (variance == "design" and not options)
            options = {**own, **options, "variance": variance}
            yield Case(name, data, formula, "blocked", options, extras)
    for name, (data, own) in trials.items():
        for formula, options, extras in (
            ("y ~ t | b + x", {"weights": "w"}, ("draws",)),
            ("y ~ t | b", {"uptake": "took"}, ("draws",)),
            ("gaps ~ t | b + x", {"uptake": "seldom", "by": "area"}, ()),
            ("y ~ t | b + x", {"uptake": "took", "by": "kind", "variance": "small_sample"}, ()),
            ("y ~ t | b", {"by": "kind", "sizes": "expected", "subgroup_correction": True}, ()),
            ("rare ~ t", {"sizes": "expected", "probability": 0.45}, ()),
            ("y ~ t | b", {"by": "kind", "average": "clusters"}, ()),
        ):
            yield Case(name, data, formula, "blocked", {**own, **options}, extras)
    data = trials["clusters"][0]
    yield Case("clusters", data, "y ~ t | b + C(g)", "blocked", {"cluster": "g"})
    options = {"cluster": "g", "by": "area", "variance": "hc1"}
    yield Case("clusters", data, "y ~ t | b", "blocked", options, ("draws",))


def _sampled() -> Iterator[Case]:
    for name, drawn in (("one stratum", [21]), ("strata", [8, 11]), ("pairs too", [2, 2, 3, 9])):
        data, frame = studies.sampled(drawn)
        known = {"size": "size", "strata": "b", "frame": frame}
        totals = frame.groupby("b")["size"].sum().to_dict()
        choices = [
            known,
            {**known, "variance": "syg"},
            {**known, "variance": "syg", "joint": "sampford"},
            {"size": "size", "strata": "b", "inclusion": "pi"},
            {"strata": "b", "population": totals},
            {**known, "unit_strata": "part", "unit_strata_size": "part_size", "variance": "syg"},
            *({**known, "sampling": "srs", "estimator": e} for e in ("ht", "dim", "hajek")),
            {**known, "sampling": "srs", "estimator": "des_raj"},
            {**known, "sampling": "srs", "estimator": "des_raj", "theta": 3},
        ]
        for chosen in choices:
            for formula, options, extras in (
                ("y ~ t | g", {}, ("draws",) * (name == "strata")),
                ("gaps ~ t | g + holes + c", {"by": "some"}, ()),
                ("ill ~ t | g", {"by": "area", "uptake": "took"}, ()),
            ):
                yield Case(name, data, formula, "cre_pps", {**chosen, **options}, extras)
